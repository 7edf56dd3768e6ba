"""Getting bytes and text out of files, folders, archives, compression and workbooks."""
