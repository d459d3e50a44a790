"""Findings and verdicts as text, JSON, CSV and HTML. It shows only what diagnosis says."""
