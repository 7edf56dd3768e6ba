"""From a sample of a file to its `Description`. Every guess is made here."""
