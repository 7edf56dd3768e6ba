"""From a file and its `Description` to links. Nothing here guesses."""
