"""What each peer has spent of its budgets, and the audit of its queries."""
