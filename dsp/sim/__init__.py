"""Simulated traffic, lines and networks, each of which knows its own truth."""
