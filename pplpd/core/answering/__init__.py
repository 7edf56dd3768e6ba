"""What a peer may learn from us: admission, policy, ledger, audit and replies."""
