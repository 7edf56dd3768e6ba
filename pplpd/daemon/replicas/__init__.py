"""Several daemons of one holder, with their state in PostgreSQL."""
