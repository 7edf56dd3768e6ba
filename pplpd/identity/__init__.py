"""Keys, certificates, cards, and the directory of peers."""
