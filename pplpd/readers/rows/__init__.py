"""Stage 3: from delimited text to rows of fields."""
