"""Figures about a graph or a policy: shortlists, `evaluate`, risk, and summaries of the audit."""
