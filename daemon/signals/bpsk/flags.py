"""The packet link's command-line options."""

from gridsniff.daemon.signals.links.flags import CARRIER
from gridsniff.daemon.signals.parts import Flag

GENERATE = (Flag("--samples-per-symbol", "samples_per_symbol", "Of the pulses.", choices=(8, 16), default=8), CARRIER)
