"""The options that all power-line signals take."""

from pathlib import Path

from gridsniff.daemon.signals.parts import Flag

CONVENTION = Flag("--convention", "conventions", "Fix an unconfirmed convention.", dict, metavar="NAME=VALUE")
PAYLOAD = Flag("--payload", "payload", "headers leaves application bytes out.", choices=("full", "headers"))
EFFORT = Flag("--effort", "effort", "Budget of the dear detectors; 0 turns them off.", float, limits=(0, 100))
METERS = Flag("--meters", "meters", "Simulate a whole network of this many meters.", int, limits=(1, 2000))
TRUTH = Flag("--truth", "truth", "Also write what was sent, as JSON lines.", Path)
