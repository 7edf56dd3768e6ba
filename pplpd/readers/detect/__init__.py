"""Detection, which makes a file's `Description` from a sample. Every guess is made here."""
