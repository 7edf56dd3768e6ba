"""What each peer has spent of its budgets, and the audit of its queries.

Our own queries are charged and audited in the same way, to an account for each peer and local user.

`budgets.py` has the rules, and `ledger.py` applies them in one transaction with the audit entry.
The ledger never sees the graph. So what a peer is told from it, its usage and when a budget frees,
follows from that peer's own queries, its policy and the time.

The ledger and the audit hold the pairs unencrypted, for anyone who can read their database.
"""
