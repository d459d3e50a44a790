"""G3's command-line options."""

from gridsniff.daemon.signals.line_flags import CONVENTION, EFFORT, LEVELS, METERS, NIGHT, PAYLOAD, TRUTH
from gridsniff.daemon.signals.parts import Flag
from gridsniff.dsp.g3.phy.params import SCHEMES

DECODE = (PAYLOAD, EFFORT, CONVENTION)
GENERATE = (
    Flag("--scheme", "schemes", "May be repeated.", choices=tuple(SCHEMES), repeated=True),
    Flag("--coherent", "coherent", "Send coherent payloads.", bool),
    Flag("--tone-map", "tone_map", "A bit for each six carriers that carry data.", int, limits=(1, 63), default=63),
    Flag("--notch", "notch", "Mask the carriers from 61 to 77 kHz.", bool),
    METERS,
    LEVELS,
    *NIGHT,
    TRUTH,
    CONVENTION,
)
