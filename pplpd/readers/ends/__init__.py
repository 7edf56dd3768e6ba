"""Stage 4: which cells of a row are the ends of its links."""
