"""AM's command-line options."""

from gridsniff.daemon.signals.links.flags import CARRIER
from gridsniff.daemon.signals.parts import Flag

GENERATE = (CARRIER, Flag("--index", "index", "The modulation index.", float, limits=(0, 1), default=0.2))
