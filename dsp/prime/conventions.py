"""Every PRIME convention that no recording of a real modem has confirmed. The first choice of each is the default."""

from dataclasses import dataclass

from gridsniff.dsp.blocks.adoption import check_choices

HEADER_PILOT_SPACING = 8  # the only even spacing that puts 13 pilots on 97 carriers

CHOICES = {
    "chirp": ("up", "down"),
    "header_crc": ("msb_first", "lsb_first", "from_ones", "inverted"),
    "interleaver": ("forward", "reversed"),
    "code_order": ("171_133", "133_171"),
    "pilot_pn": ("running", "restarting"),
    "b_chirp": ("down", "up"),
    "repeat": ("before_interleaver", "after_interleaver"),
    "scramble": ("before_repeat", "after_repeat"),
    "shift": ("2", "0", "1", "3", "4", "-1", "-2", "-3", "-4"),
}
_SHARED = ("header_crc", "interleaver", "code_order", "pilot_pn")
BY_FRAME_TYPE = {"A": ("chirp", *_SHARED), "B": ("b_chirp", *_SHARED, "repeat", "scramble", "shift")}


@dataclass(frozen=True)
class Conventions:
    chirp: str = "up"  # the direction of the preamble's sweep
    header_crc: str = "msb_first"  # how the header's CRC starts and is sent
    interleaver: str = "forward"  # the order of the interleaver's groups
    code_order: str = "171_133"  # which generator's bit goes first
    pilot_pn: str = "running"  # whether the pilots' sequence runs through the frame or restarts in each symbol
    b_chirp: str = "down"  # the sweep of type B's four chirps
    repeat: str = "before_interleaver"  # where a symbol's bits are copied
    scramble: str = "before_repeat"  # otherwise it lies between the repetition and the interleaver
    shift: str = "2"  # how many carriers' worth of bits each copy is rotated further to the right

    def __post_init__(self) -> None:
        check_choices(vars(self), CHOICES)

    def __hash__(self) -> int:
        """Of those that differ most, since every frame looks its set up several times."""
        return hash(self.shift) ^ hash(self.header_crc)

    def sweep(self, frame_type: str) -> str:
        return self.chirp if frame_type == "A" else self.b_chirp


USUAL = Conventions()
