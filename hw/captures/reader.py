"""Opens a capture of any format, and settles its rate and centre."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import datatypes, instruments, matlab, npy, sigmf, wav
from gridsniff.hw.captures.capture import Capture, Progress
from gridsniff.hw.captures.inputs import Input, open_input
from gridsniff.hw.captures.names import read_name
from gridsniff.hw.captures.text import reading


def _sigmf(given: Input, stack: ExitStack, column: str | None) -> Iterator[Capture]:
    suffix = Path(given.name).suffix.lower()
    if suffix == ".sigmf-collection":
        captures = sigmf.read_collection(given.path, given.stream)
    elif given.members is None and suffix in (sigmf.META, sigmf.DATA):
        captures = iter([sigmf.read_pair(given.path.with_name(given.name), stack)])
    else:
        captures = sigmf.read_archive(given.members or sigmf.tar_members(given.stream, given.head, stack))
    for capture in captures:
        if capture.datatype.channels > 1:
            capture.take_channel(column)
        yield capture


def _single(
    given: Input, stack: ExitStack, column: str | None, needs_rate: bool, tuned: bool, progress: Progress | None
) -> Capture:
    match given.format:
        case "frames" | "pcap":
            raise InputError("it holds frames and no waveform; only `gridsniff decode` and `report` take those")
        case "sr" if "metadata" in (given.members or {}):
            return instruments.read_sigrok(given.members or {}, column)
        case _ if given.format == "sr" or given.members is not None:
            raise InputError(f"its content is not {given.format}; leave --format out, or correct its name")
        case "text":
            return reading.read(given.text(), stack, column, needs_rate, tuned, progress)
        case "wav":
            return wav.read(given.stream, column)
        case "npy":
            return npy.read(given.stream)
        case "mat":
            return matlab.read(given.stream, given.head, stack, column)
        case "sdriq":
            return instruments.read_sdriq(given.stream)
        case "keysight":
            return instruments.read_keysight(given.stream, stack, column)
    return Capture(given.stream, datatypes.RAW[given.format])


def _settle_rate(capture: Capture, given_hz: float | None, named_hz: float | None, usual_hz: float | None) -> None:
    if given_hz:
        capture.segments = [replace(segment, rate_hz=None) for segment in capture.segments]
    stated = capture.origins.get("rate", "stated in it")
    choices = (
        (given_hz, "--rate"),
        (capture.rate_hz, stated),
        (named_hz, "its name"),
        (usual_hz, "usual for the signal"),
    )
    capture.rate_hz, capture.origins["rate"] = next(((hz, origin) for hz, origin in choices if hz), (0.0, ""))
    if not 0 < capture.rate_hz < float("inf"):
        raise InputError("the sample rate is unknown, as this file does not state it; give it, like --rate 250k")


def _settle_center(capture: Capture, given_hz: float | None, named_hz: float | None) -> None:
    if not capture.datatype.is_complex:
        if given_hz:
            raise InputError(
                "it was read as real samples, which have no centre; leave --center out. "
                "If they are I and Q, name a complex --format, or two columns like --column 2,3"
            )
    elif given_hz is not None or capture.segments[0].center_hz is None:
        named_hz = None if named_hz == capture.rate_hz else named_hz  # then the name gave the rate
        center_hz = named_hz if given_hz is None else given_hz
        capture.segments = [replace(segment, center_hz=center_hz) for segment in capture.segments]
        capture.origins["center"] = "--center" if given_hz is not None else "its name" if named_hz else "none is stated"


def read_capture(
    given: Input,
    stack: ExitStack,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    column: str | None = None,
    progress: Progress | None = None,
    usual_rate_hz: float | None = None,
) -> Capture:
    """`rate_hz` and `center_hz` overrule what the file says; `usual_rate_hz` stands in if neither gives a rate."""
    named = read_name(given.name)

    def settled(capture: Capture) -> Capture:
        if column and not capture.column:
            raise InputError(f"it has one channel only, so there is no column {column!r}; leave --column out")
        _settle_rate(capture, rate_hz, named.rate, usual_rate_hz)
        _settle_center(capture, center_hz, named.center)
        return capture

    others = _sigmf(given, stack, column) if given.format == "sigmf" else None
    capture = (
        next(others, None) if others else _single(given, stack, column, rate_hz is None, bool(center_hz), progress)
    )
    if capture is None:
        raise InputError(f"it is no SigMF archive: a tar file with a {sigmf.META} and a {sigmf.DATA}")
    if capture.available is None and given.path.is_file() and not given.packing:
        capture.available = given.path.stat().st_size
    if 0 in (capture.available, capture.size) and not given.damage:
        raise InputError("the file is empty: it has no samples")
    capture.following = map(settled, others or ())
    capture.origins["format"] = given.origin + (f", in {given.packing}" if given.packing else "")
    if not given.members and given.format != "sigmf":
        capture.damage = given.damage
    return settled(capture)


@contextmanager
def open_capture(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    format: str | None = None,
    column: str | None = None,
) -> Iterator[Capture]:
    with open_input(path, format) as given, ExitStack() as stack:
        yield read_capture(given, stack, rate_hz, center_hz, column)
