"""PRIME's command-line options."""

from pathlib import Path

from gridsniff.daemon.signals.parts import Flag
from gridsniff.dsp.prime.phy.layout import SCHEMES

_CONVENTION = Flag("--convention", "conventions", "Change an unconfirmed convention.", dict, metavar="NAME=VALUE")
DECODE = (
    Flag("--channel", "channel", "The channel, 1 to 8; may be repeated.", list, metavar="N|all"),
    Flag("--sna", "sna", "A subnet's address; may be repeated.", repeated=True, metavar="ADDR"),
    Flag("--payload", "payload", "headers leaves application bytes out.", choices=("full", "headers")),
    Flag("--effort", "effort", "Budget of the dear detectors; 0 turns them off.", float, limits=(0, 100)),
    Flag("--max-offset", "max_offset", "Behind a converter, search this far for the carrier.", metavar="HZ"),
    _CONVENTION,
)
GENERATE = (
    Flag("--scheme", "schemes", "May be repeated.", choices=tuple(SCHEMES), repeated=True),
    Flag("--channel", "channel", "The channel.", int, limits=(1, 8), default=1),
    Flag("--meters", "meters", "Simulate a whole subnet of this many meters.", int, limits=(1, 2000)),
    Flag("--levels", "levels", "The subnet's depth.", int, limits=(1, 16), default=2),
    Flag("--truth", "truth", "Also write what was sent, as JSON lines.", Path),
    _CONVENTION,
)
LAB = (
    Flag(
        "--detector",
        "detector",
        "Iterative, or differential with soft or hard decisions.",
        choices=("coherent", "soft", "hard"),
        default=("coherent",),
        repeated=True,
    ),
    Flag(
        "--prime-equaliser",
        "prime_equaliser",
        "Correct each carrier, or only the delay.",
        choices=("channel", "slope"),
        default=("channel",),
        repeated=True,
    ),
)
