"""Instruments' and SDR programs' own binary files.

.sdriq:  rate 4 | centre 8 | time 8 | sample bits 4 | 4 | CRC-32 4 | I and Q
.bin:    AG or RG, version 2 | size | waveforms 4 | for each: a header, and buffers that each have a header
.sr:     a zip file of `metadata` and of float32 chunks named analog-1-CHANNEL-CHUNK
"""

import re
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import IO

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import streams
from gridsniff.hw.captures.capture import Capture, Segment
from gridsniff.hw.captures.datatypes import Datatype
from gridsniff.hw.captures.store import Store
from gridsniff.hw.captures.text.cells import quantity

KEYSIGHT = re.compile(rb"(AG|RG)\d\d")
# What is not read: its first bytes, its extensions, what it is, and how to get samples out of it.
_OTHERS: tuple[tuple[bytes | None, tuple[str, ...], str, str], ...] = (
    (rb"..:WFM#", (), "a Tektronix .wfm file", "on the scope, save the waveform as CSV"),
    (rb":?WFMP", (".isf",), "a Tektronix .isf file", "on the scope, save the waveform as CSV"),
    (rb".{0,50}WAVEDESC", (".trc",), "a LeCroy .trc file", "in Save Waveform, export it as Excel or ASCII"),
    (rb"SPB[A-Z]", (), "an Owon .bin file", "open it in Owon's program, and export it as CSV"),
    (rb"<SALEAE>", (".sal",), "a Saleae capture", "in Logic, export the raw data as CSV"),
    (rb"TDSm", (".tdms",), "a LabVIEW .tdms file", "export it as .lvm or CSV"),
    (rb"\x89HDF|MATLAB 7\.3", (".h5",), "an HDF5 or MATLAB 7.3 file", "export it as CSV, or save it with -v7"),
    (rb"\xd0\xcf\x11\xe0", (".xlsx", ".xls", ".ods"), "a workbook", "save it as CSV"),
    (None, (".psdata",), "a PicoScope file", "in PicoScope, export it as CSV or .mat"),
    (None, (".wfm",), "a scope's own .wfm file, such as Rigol's", "on the scope, save the waveform as CSV"),
    (None, (".bin",), "in an unknown .bin layout, such as a Siglent scope's", "export it as CSV"),
)


def refusal(head: bytes, suffix: str) -> str | None:
    by_content = [row for row in _OTHERS if row[0] and re.match(row[0], head, re.DOTALL)]
    for _, _, what, how in by_content or [row for row in _OTHERS if suffix.lower() in row[1]]:
        return f"it is {what}, which is not read; {how}"
    return None


def read_sdriq(stream: IO[bytes]) -> Capture:
    head = stream.read(32).ljust(32, b"\0")
    rate, center, _, bits, _, check = struct.unpack("<IQQIII", head)
    if check != zlib.crc32(head[:28]) or bits not in (16, 24):
        raise InputError("its .sdriq header is damaged or very old; mend it with SDRangel's rescuesdriq")
    datatype = Datatype("<i2", True) if bits == 16 else Datatype("<i4", True, 1 << 23)
    return Capture(stream, datatype, float(rate), segments=[Segment(center_hz=float(center))])


def _waveforms(stream: IO[bytes]) -> Iterator[tuple[str, float, int, int]]:
    """Each analogue buffer's label, time step, place and size."""
    wide = stream.read(4)[2:] == b"03"
    for _ in range(struct.unpack("<QI" if wide else "<II", stream.read(12 if wide else 8))[1]):
        start, head = stream.tell(), stream.read(128)
        size, _, buffers = struct.unpack_from("<III", head)
        step_s, label = struct.unpack_from("<d", head, 32)[0], head[112:].partition(b"\0")[0].decode("latin-1").strip()
        stream.seek(start + max(size, 128))
        for number in range(buffers):
            size, kind, width = struct.unpack("<IHH", stream.read(8))
            count = int.from_bytes(stream.read(8 if size >= 16 else 4), "little")
            if width == 4 and kind <= 3 and not number:  # float volts; peak detection has a second buffer
                yield label, step_s, stream.tell(), count
            stream.seek(min(count, 1 << 50), 1)


def read_keysight(stream: IO[bytes], stack: ExitStack, column: str | None) -> Capture:
    stream, found, store = streams.seekable(stream, stack), [], Store(stack)
    try:
        for waveform in _waveforms(stream):
            found.append(waveform)
    except (struct.error, OSError):
        store.capture.cut = "it ends inside a waveform's header"
    if not (labels := list(dict.fromkeys(label for label, *_ in found))):
        raise InputError("this .bin file is cut, or holds no analogue waveform; export it as CSV")
    chosen = labels[store.capture.take_column(column, dict(enumerate(labels)))]
    for _, step_s, place, count in (waveform for waveform in found if waveform[0] == chosen):
        store.capture.rate_hz = store.capture.rate_hz or (float(f"{1 / step_s:.7g}") if step_s > 0 else 0.0)
        store.next_trace()
        stream.seek(place)
        while count and len(piece := stream.read(min(count, streams.PIECE))) >= 4:
            store.add(np.frombuffer(piece, "<f4", len(piece) // 4))
            count -= len(piece)
        store.capture.cut = "it ends inside a waveform" if count else store.capture.cut
    return store.finish()


def read_sigrok(members: Mapping[str, Callable[[], IO[bytes]]], column: str | None) -> Capture:
    damage: list[str] = []
    metadata = (
        streams.sparing(streams.pieces(members["metadata"]()), "zip", damage).read(1 << 20).decode(errors="replace")
    )
    names = {int(number): name.strip() for number, name in re.findall(r"(?m)^analog(\d{1,4}) ?=(.*)", metadata)}
    if not names:
        raise InputError("this sigrok session has no analogue channel; record it again with one")
    rate = re.search(r"(?m)^samplerate ?=(.*)", metadata)
    capture = Capture(streams.joined(()), Datatype("<f4", False), (rate and quantity(rate[1], True)) or 0.0, "V")
    number = list(names)[capture.take_column(column, dict(enumerate(names.values())))]
    chunks = [name for name in members if re.fullmatch(rf"analog-1-{number}(-\d+)?", name)]
    chunks.sort(key=lambda name: (len(name), name))
    data = (piece for name in chunks for piece in streams.pieces(members[name]()))
    capture.stream, capture.damage = streams.sparing(data, "zip", damage), damage
    return capture
