"""Every PRIME convention that no recording of a real modem has confirmed. The first choice of each is the default."""

from dataclasses import dataclass

from gridsniff.dsp.errors import InputError

HEADER_PILOT_SPACING = 8  # the only even spacing that puts 13 pilots on 97 carriers

CHOICES = {
    "chirp": ("up", "down"),
    "header_crc": ("msb_first", "lsb_first", "from_ones", "inverted"),
    "interleaver": ("forward", "reversed"),
    "code_order": ("171_133", "133_171"),
    "pilot_pn": ("running", "restarting"),
}


@dataclass(frozen=True)
class Conventions:
    chirp: str = "up"  # the direction of the preamble's sweep
    header_crc: str = "msb_first"  # how the header's CRC-8 starts and is sent
    interleaver: str = "forward"  # the order of the interleaver's groups
    code_order: str = "171_133"  # which generator's bit goes first
    pilot_pn: str = "running"  # whether the pilots' sequence runs through the frame or restarts in each symbol

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} cannot be {getattr(self, name)!r}; choose from {', '.join(choices)}")

    @classmethod
    def from_names(cls, chosen: dict[str, str]) -> "Conventions":
        if unknown := chosen.keys() - CHOICES.keys():
            raise InputError(f"there is no convention {min(unknown)!r}; choose from {', '.join(CHOICES)}")
        return cls(**chosen)


USUAL = Conventions()
