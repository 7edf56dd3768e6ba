"""The command line.

`main.py` parses the arguments and calls a command. The command returns a `Report`, which
`output.py` prints. Heavy libraries are imported inside the commands that need them, so that the
others start quickly.
"""
