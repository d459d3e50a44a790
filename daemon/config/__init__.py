"""Reading and checking settings, for every room."""
