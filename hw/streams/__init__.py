"""Sources that are a plain stream of bytes: a sound card, and any program's output."""
