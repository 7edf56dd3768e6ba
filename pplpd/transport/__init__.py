"""TLS connections that carry messages: dialling, listening and pacing."""
