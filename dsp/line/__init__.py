"""What all power-line signals share: the line's own condition."""
