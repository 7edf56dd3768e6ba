"""What a peer may ask: enforcing a policy, choosing one, and what it puts at risk."""
