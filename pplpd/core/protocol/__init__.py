"""The counting protocols and their messages: no I/O, no threads and no clock."""
