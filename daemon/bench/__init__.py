"""Tools for a desk: files, reports, curves, radios and the demo."""
