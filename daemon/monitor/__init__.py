"""Following a fleet from a server."""
