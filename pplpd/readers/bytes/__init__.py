"""Stage 1: from a path to bytes and text, through folders, archives and compression."""
