"""Certificates, pins, and the TLS connections that carry messages."""
