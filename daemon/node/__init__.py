"""The service on the Pi: its sources, its spool and its health."""
