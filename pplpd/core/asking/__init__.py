"""What a peer may see of us: what is sent, when, and what a refusal may change."""
