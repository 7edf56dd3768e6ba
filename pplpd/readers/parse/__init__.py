"""Parsers, which turn a file into links as its `Description` says. Nothing here guesses."""
