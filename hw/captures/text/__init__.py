"""Captures that are text: tables, runs of values, and rows of traces."""
