"""How large a file, and its parts, may be. The limit on ids is `pplpd.text.MAX_ID_BYTES`."""

MAX_LINE_BYTES = 4 * 2**20
MAX_QUOTED_LINES = 200
MAX_ROWS = 250_000_000
MAX_FILE_BYTES = 32 * 2**30

# GraphML, GEXF, GML, Pajek, and Parquet that is compressed or piped, are held in memory.
MAX_DOCUMENT_BYTES = 2**30

# Honest files shrink some ten times. The ratio stops a decompression bomb long before the cap.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 32 * 2**20
