"""Keys, certificates, cards, and the peers that we trust."""
