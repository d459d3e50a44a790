"""What `inspect` asks of a signal."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridsniff.daemon.signals.stage import Stage, hex_dump
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.text import printable

_PLAIN_CAUSES = {
    "cut": "The capture is cut, or the signal stops, before the end.",
    "no_payload": "A header was read, and then the line was silent. The sender stopped, or the capture has a gap.",
    None: "Nothing was found. Check --signal and --rate.",
}


@dataclass(frozen=True)
class Failure:
    """What is known of the frame that was asked for and not decoded."""

    result: str | None
    tapped: Fields | None
    record: Fields | None
    shown: SampleBlock
    segments: list[SampleBlock]  # around it, and from the start of the capture
    headers: int  # how many passed in the whole capture


def clipping(block: SampleBlock) -> Iterator[str]:
    """Judged on the samples, since a file in volts does not say where its limits were."""
    values = np.ascontiguousarray(block.samples).view(np.float32)
    at_limits = min(np.count_nonzero(values == limit) for limit in (values.min(), values.max()))
    if values.max() > values.min() and at_limits > max(8, 0.002 * len(values)):
        yield f"The signal clips: about {2 * at_limits / len(values):.1%} of the samples are at the limits. Use a wider range or less gain."


class View:
    """A decoder's tap gives a name and fields, with `offset_s` among them, for each step of its work."""

    spectrum_hint = ""
    on_a_line = False  # so that frequencies are shown as they are, and not from the centre

    def check(self, options: Any) -> None:
        """Raise InputError for options that `inspect` cannot keep to."""

    def begins(self, name: str, count: int) -> bool:
        """Whether this step starts a new frame, burst or lock, after `count` of them."""
        return name in ("frame", "burst")

    def extend(self, kept: Fields, name: str, tapped: Fields) -> None:
        """Adds a step, the first too, to what is kept of the one that was asked for."""

    def length_s(self, tapped: Fields) -> float:
        """Of the samples to show."""
        return 0.02

    def spans(self, tapped: Fields) -> list[tuple[float, float, str]]:
        """Named spans of those samples, in seconds."""
        return []

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        raise NotImplementedError

    def content(self, record: Fields) -> str:
        """For the list of all that was found."""
        return text_for(record).line(record).partition(": ")[2][:120]

    def causes(self, failure: Failure, options: Any) -> list[str]:
        plain = _PLAIN_CAUSES.get(failure.result, "The signal is too weak or too distorted to pass its checks.")
        return [*clipping(failure.shown), (failure.record or {}).get("error") or plain]


def bytes_stage(record: Fields, extent: str) -> Stage:
    pdu = bytes.fromhex(record["mpdu"])
    arrays, text = {"mpdu": np.frombuffer(pdu, np.uint8)}, f"{hex_dump(pdu)}\n\n{printable(pdu)}"
    return Stage("bytes", "The bytes", f"{extent}, in hex and as text.", arrays, text=text)


class LineView(View):
    """Of frames on a power line."""

    on_a_line = True

    def check(self, options: Any) -> None:
        if options.payload == "headers":
            raise InputError("inspect shows every bit, so it cannot keep to --payload headers; use decode")

    def length_s(self, tapped: Fields) -> float:
        return float(tapped["duration_s"] + 0.004)
