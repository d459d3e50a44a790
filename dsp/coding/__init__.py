"""Error-correcting codes, checks and pseudo-noise sequences."""
