"""The Python client of the Unix socket."""

from pplpd.client.calls import Client

__all__ = ["Client"]
