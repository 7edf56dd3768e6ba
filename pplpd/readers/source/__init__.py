"""From a path to bytes and text, through folders, archives, compression and workbooks."""
