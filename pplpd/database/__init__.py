"""Where the ledger and the jobs are kept. One dialect of SQL serves every kind of database."""
