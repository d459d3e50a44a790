"""The image link's command-line options."""

from gridsniff.daemon.signals.parts import Flag

DECODE = (
    Flag(
        "--samples-per-symbol", "samples_per_symbol", "If not recorded at the sender's rate. [default: 8]", metavar="N"
    ),
)
