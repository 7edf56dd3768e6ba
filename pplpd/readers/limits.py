"""How large a file, and its parts, may be. The limit on ids is `pplpd.model.text.MAX_ID_BYTES`."""

MAX_LINE_BYTES = 4 * 2**20
MAX_QUOTED_LINES = 200
MAX_ROWS = 250_000_000
MAX_FILE_BYTES = 32 * 2**30

# For formats that are held in memory, and for Parquet and zip files that are compressed or piped.
MAX_DOCUMENT_BYTES = 2**30

# Honest files shrink some ten times. The ratio stops a decompression bomb long before the cap.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 32 * 2**20

# How many rows detection judges by, and among how many it looks for a header.
SAMPLE_ROWS = 1000
MAX_TITLE_ROWS = 20
# How many columns or attributes a message names.
MAX_NAMES_LISTED = 30

MAX_PARTS = 100_000
MAX_FOLDER_DEPTH = 16
