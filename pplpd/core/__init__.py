"""All that touches a peer's bytes, or decides what is disclosed."""
