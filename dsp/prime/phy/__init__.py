"""The PRIME physical layer."""
