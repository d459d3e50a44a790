"""Opens a capture of any format."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, cast

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import datatypes, encoding, npy, sigmf, text, wav
from gridsniff.hw.captures.capture import Capture, Progress

FORMATS = ("sigmf", "wav", "npy", *datatypes.RAW, "text", "frames")
_ALIASES = {
    **dict.fromkeys(("sigmf-meta", "sigmf-data"), "sigmf"),
    **dict.fromkeys(("txt", "csv", "tsv"), "text"),
    **dict.fromkeys(("jsonl", "hex", "json"), "frames"),
    **dict.fromkeys(("cfile", "fc32"), "cf32"),
    "ci16": "cs16",
    "sc16": "cs16",
    "ci8": "cs8",
}
_HEAD_BYTES = 4096
_HEX_LINE = re.compile(r"(?:0x)?[0-9a-f]{14,}|(?:(?:0x)?[0-9a-f]{2}[ :-]){6,}(?:0x)?[0-9a-f]{2}", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """A file, or standard input, whose format is known."""

    path: Path
    format: str
    stream: IO[bytes]
    head: bytes

    def text(self) -> IO[str]:
        return io.TextIOWrapper(cast(Any, self.stream), encoding.text_encoding(self.head), "replace")


class _Rewound(io.RawIOBase):
    """A pipe with its first bytes put back."""

    def __init__(self, head: bytes, rest: io.BufferedReader) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        data, self._head = self._head[: len(target)] or self._rest.read1(len(target)), self._head[len(target) :]
        target[: len(data)] = data
        return len(data)


def format_named(name: str) -> str | None:
    name = name.lower().removeprefix(".")
    return name if name in FORMATS else _ALIASES.get(name)


def _holds_frames(head: bytes) -> bool:
    lines = [line.strip() for line in encoding.decode_text(head).splitlines() if line.strip() and line[0] != "#"]
    matching = sum(line.startswith("{") or bool(_HEX_LINE.fullmatch(line)) for line in lines)
    return matching > 0 and matching >= (len(lines) - 1) / 2


def _guess(path: Path, head: bytes) -> str:
    named = format_named(path.suffix)
    if named not in (None, "text"):
        return str(named)
    if head[:4] in (b"RIFF", b"RF64"):
        return "wav"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if encoding.is_text(head):
        return "frames" if _holds_frames(head) else "text"
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or a compressed file; save it as CSV, or unpack it")
    raise InputError(f"its format is unknown; name it with --format: {', '.join(FORMATS)}")


@contextmanager
def open_input(name: str | Path, format: str | None = None) -> Iterator[Input]:
    """Errors raised while it is open get the file's name put before them."""
    path, chosen = Path(name), format and format_named(format)
    if format and not chosen:
        raise InputError(f"there is no format {format!r}; choose from {', '.join(FORMATS)}")
    try:
        with ExitStack() as stack:
            if str(name) == "-":
                stream = cast(io.BufferedReader, sys.stdin.buffer)
            else:
                if not path.exists() and sigmf.pair(path)[0].exists():
                    path = sigmf.pair(path)[0]
                try:
                    stream = stack.enter_context(path.open("rb"))
                except OSError as fault:
                    raise InputError(f"{fault.strerror}; check the path and its permissions") from fault
            head = stream.read1(_HEAD_BYTES) if chosen == "frames" else stream.read(_HEAD_BYTES)
            if not head:
                raise InputError("the file is empty: it has no samples")
            yield Input(path, chosen or _guess(path, head), io.BufferedReader(_Rewound(head, stream)), head)
    except InputError as fault:
        raise InputError(f"{'standard input' if str(name) == '-' else name}: {fault}") from fault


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
    if given.format == "frames":
        raise InputError("it holds frames and no waveform; only `gridsniff decode` takes those")
    if given.format == "sigmf":
        capture = sigmf.read(given.path, stack)
    elif given.format == "text":
        capture = text.read(given.text(), stack, column, rate_hz is None, progress)
    elif given.format in datatypes.RAW:
        capture = Capture(given.stream, datatypes.RAW[given.format])
    else:
        capture = (wav if given.format == "wav" else npy).read(given.stream)
    if capture.available is None and given.path.is_file():
        capture.available = given.path.stat().st_size
    if 0 in (capture.available, capture.size):
        raise InputError("the file is empty: it has no samples")
    capture.rate_hz = rate_hz or capture.rate_hz or usual_rate_hz or 0.0
    if not 0 < capture.rate_hz < float("inf"):
        raise InputError("the sample rate is unknown, as this file does not state it; give it, like --rate 250k")
    if center_hz is not None:
        capture.stretches = [replace(stretch, center_hz=center_hz) for stretch in capture.stretches]
    return capture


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
