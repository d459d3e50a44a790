"""The PRIME MAC layer and what it carries."""
