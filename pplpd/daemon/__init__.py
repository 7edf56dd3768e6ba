"""The daemon's process: its wiring, reloads, the socket's server, logs, metrics and systemd."""
