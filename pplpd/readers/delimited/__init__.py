"""Delimited text: finding out how it is laid out, and reading it."""
