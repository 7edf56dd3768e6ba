"""SQLite and PostgreSQL behind one interface, and locks on files."""
