"""Opens a file or standard input, unpacks it, and tells its format."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import datatypes, encoding, frames, instruments, pcap, sigmf, streams
from gridsniff.hw.captures.names import read_name

LOGS = ("frames", "pcap")  # they hold no waveform
FORMATS = ("sigmf", "wav", "npy", *datatypes.RAW, "text", "frames", "pcap", "mat", "sr", "sdriq", "keysight")
_ALIASES = {
    **dict.fromkeys(("sigmf-meta", "sigmf-data", "sigmf-collection"), "sigmf"),
    **dict.fromkeys(("txt", "csv", "tsv", "lvm"), "text"),
    **dict.fromkeys(("jsonl", "hex", "json"), "frames"),
    **dict.fromkeys(("pcapng", "cap"), "pcap"),
    **dict.fromkeys(("cfile", "fc32"), "cf32"),
    "ci16": "cs16",
    "sc16": "cs16",
    "ci8": "cs8",
}
_BY_CONTENT = {
    "wav": re.compile(rb"RIFF|RF64|BW64"),
    "npy": re.compile(rb"\x93NUMPY"),
    "mat": re.compile(rb"MATLAB 5"),
    "sigmf": re.compile(rb".{257}ustar", re.DOTALL),
    "keysight": instruments.KEYSIGHT,
}
_HEAD_BYTES = 4096
_HEX_LINE = re.compile(r"(?:0x)?[0-9a-f]{14,}|(?:(?:0x)?[0-9a-f]{2}[ :-]){6,}(?:0x)?[0-9a-f]{2}", re.IGNORECASE)


@dataclass
class Input:
    path: Path
    name: str  # of what is inside, if it is packed
    stream: IO[bytes]
    head: bytes = b""
    format: str = ""
    origin: str = "--format"  # of the format
    packing: str | None = None
    members: dict[str, Callable[[], IO[bytes]]] | None = None  # of a zip file that is a format of its own
    damage: list[str] = field(default_factory=list)
    file: IO[bytes] | None = None  # before any unpacking

    def place(self) -> tuple[int, int] | None:
        """How much of the file has been read, and its size."""
        return (
            (self.file.tell(), self.path.stat().st_size)
            if self.file and not self.file.closed and self.path.is_file()
            else None
        )

    def text(self) -> IO[str]:
        return io.TextIOWrapper(cast(Any, self.stream), encoding.text_encoding(self.head), "replace")

    def look(self, waits: bool) -> None:
        """Reads the first bytes, and puts them back."""
        stream = cast(io.BufferedReader, self.stream)
        self.head = stream.read(_HEAD_BYTES) if waits else stream.read1(_HEAD_BYTES)
        if self.path.is_file() and not self.packing and stream.seekable():
            stream.seek(0)
        else:
            self.stream = streams.joined(chain([self.head], streams.pieces(stream)))


def format_named(name: str) -> str | None:
    name = name.lower().removeprefix(".")
    return name if name in FORMATS else _ALIASES.get(name)


def _holds_frames(head: bytes) -> bool:
    if frames.CSV_HEADING.search(text := encoding.decode_text(head)):
        return True
    lines = [line.strip() for line in text.splitlines() if line.strip() and line[0] != "#"]
    matching = sum(bool(re.match(r'\{\s*"', line) or _HEX_LINE.fullmatch(line)) for line in lines)
    return matching > 0 and matching >= (len(lines) - 1) / 2


def _guess(given: Input) -> tuple[str, str]:
    suffix, head = Path(given.name).suffix, given.head
    if given.members is not None:
        return "sr" if "metadata" in given.members else "sigmf", "its content"
    if pcap.MAGIC.match(head) and not encoding.is_text(head) and format_named(suffix) not in datatypes.RAW:
        return "pcap", "its content"
    if named := read_name(given.name).format:
        return named, "its name"
    if (named := format_named(suffix)) not in (None, "text") and not head.startswith(b"MATLAB 7.3"):
        return str(named), "its extension"
    for name, pattern in _BY_CONTENT.items():
        if pattern.match(head):
            return name, "its content"
    is_text = encoding.is_text(head)
    if refusal := instruments.refusal(head, "" if is_text else suffix):
        raise InputError(f"{refusal}. If it is raw samples, name their layout with --format")
    if is_text:
        return "frames" if _holds_frames(head) else "text", "its content"
    raise InputError(f"its format is unknown; name it with --format: {', '.join(FORMATS)}")


def _unpack(given: Input, stack: ExitStack) -> None:
    if packing := streams.packing(given.head):
        given.stream, given.packing = streams.unpacked(given.stream, packing, given.damage), packing
        given.name = re.sub(r"(?i)\.(gz|xz|bz2|zst)$", "", given.name)
    elif given.head.startswith(b"PK\x03\x04"):
        members, given.packing = streams.zip_members(given.stream, stack), "zip"
        if "metadata" in members or any(name.endswith(sigmf.META) for name in members):
            given.members = members
            return
        if len(members) != 1:
            raise InputError(
                instruments.refusal(b"", given.path.suffix) or "it is a zip file of several files; unpack it"
            )
        ((name, opener),) = members.items()
        given.stream, given.name = streams.sparing(streams.pieces(opener()), "zip", given.damage), Path(name).name
    else:
        return
    given.look(waits=True)


@contextmanager
def open_input(name: str | Path, format: str | None = None) -> Iterator[Input]:
    """Errors raised while it is open get the file's name put before them."""
    path, chosen = Path(name), format and format_named(format)
    if format and not chosen:
        raise InputError(f"there is no format {format!r}; choose from {', '.join(FORMATS)}")
    try:
        with ExitStack() as stack:
            if not path.exists() and str(name) != "-" and sigmf.pair(path)[0].exists():
                path = sigmf.pair(path)[0]
            try:
                given = Input(
                    path, path.name, sys.stdin.buffer if str(name) == "-" else stack.enter_context(path.open("rb"))
                )
            except OSError as fault:
                raise InputError(f"{fault.strerror}; check the path and its permissions") from fault
            given.file = given.stream
            given.look(waits=chosen != "frames")
            _unpack(given, stack)
            if not given.head:
                raise InputError(
                    f"{given.damage[0]}; copy it again" if given.damage else "the file is empty: it has no samples"
                )
            given.format, given.origin = (chosen, "--format") if chosen else _guess(given)
            yield given
    except (InputError, *sigmf.ARCHIVE_FAULTS) as fault:
        words = str(fault) if isinstance(fault, InputError) else f"it is cut or damaged ({fault}); copy it again"
        raise InputError(f"{'standard input' if str(name) == '-' else name}: {words}") from fault
