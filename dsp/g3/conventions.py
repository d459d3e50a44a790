"""Every G3 convention that no source settles. The first choice of each is the default."""

from dataclasses import dataclass

from gridsniff.dsp.blocks.adoption import check_choices

CHOICES = {
    "header_scramble": ("on", "off"),
    "interleaver": ("consecutive", "column", "old"),
    "scramble": ("before_rs", "after_rs"),
}
BY_PART = {"header": ("header_scramble",), "payload": ("interleaver", "scramble")}


@dataclass(frozen=True)
class Conventions:
    header_scramble: str = "on"
    interleaver: str = "consecutive"  # where a carrier's two or three bits come from
    scramble: str = "before_rs"  # the payload's

    def __post_init__(self) -> None:
        check_choices(vars(self), CHOICES)


USUAL = Conventions()
