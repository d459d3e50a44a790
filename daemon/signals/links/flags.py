"""Command-line options that several links share."""

from gridsniff.daemon.signals.parts import Flag

CARRIER = Flag("--carrier", "carrier", "As a share of the rate; for the tones too.", float, limits=(-0.5, 0.5))
