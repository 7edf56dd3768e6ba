"""The Unix socket's parameters and replies, and the Python client."""
