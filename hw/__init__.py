"""Anything that yields or takes samples."""
