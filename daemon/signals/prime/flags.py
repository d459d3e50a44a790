"""PRIME's command-line options."""

from gridsniff.daemon.signals.line_flags import CONVENTION, EFFORT, LEVELS, METERS, NIGHT, PAYLOAD, TRUTH
from gridsniff.daemon.signals.parts import Flag
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, FRAME_TYPES

_FRAME_TYPE = Flag(
    "--frame-type", "frame_type", "Robust schemes take B in place of A.", choices=tuple(FRAME_TYPES), default="A"
)
DECODE = (
    Flag("--channel", "channel", "The channel, 1 to 8; may be repeated.", list, metavar="N|all"),
    Flag("--sna", "sna", "A subnet's address; may be repeated.", repeated=True, metavar="ADDR"),
    PAYLOAD,
    EFFORT,
    Flag(
        "--max-offset",
        "max_offset",
        "For a radio behind an up-converter: how far its frequency may be off.",
        metavar="HZ",
    ),
    CONVENTION,
)
GENERATE = (
    Flag("--scheme", "schemes", "May be repeated.", choices=tuple(ALL_SCHEMES), repeated=True),
    _FRAME_TYPE,
    Flag("--turn", "turn", "Of the common phase, in turns a symbol.", default="0", metavar="0..1|random"),
    Flag("--channel", "channel", "The channel.", int, limits=(1, 8), default=1),
    METERS,
    LEVELS,
    Flag("--mac", "mac", "The subnet's version.", choices=("1.3.6", "1.4"), default="1.3.6"),
    *NIGHT,
    TRUTH,
    CONVENTION,
)
LAB = (
    _FRAME_TYPE,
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
