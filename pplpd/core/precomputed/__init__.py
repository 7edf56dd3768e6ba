"""One-time masks and filters, computed in idle time."""
