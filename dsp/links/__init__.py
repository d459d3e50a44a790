"""Bench links that prove a radio chain end to end."""
