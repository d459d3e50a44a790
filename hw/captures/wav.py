"""WAV files, read as a stream so that pipes and cut files work. One channel is a real signal; two are I and Q,
unless a column is named.

    RIFF or RF64 | ds64: the true sizes | fmt | auxi: an SDR's centre | data | more chunks
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from io import BufferedReader
from typing import IO, cast

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import streams
from gridsniff.hw.captures.capture import Capture, Segment, cut_words
from gridsniff.hw.captures.datatypes import Datatype

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_ELEMENTS = {
    (_PCM, 8): "<u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): "<i3",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_OPEN_ENDED = 0x7FFF0000  # writers that cannot seek declare this much or more, or nothing
_LARGEST_CHUNK = 1 << 26
_WRAP = 1 << 32
_CHUNK_NAME = re.compile(rb"\0?[\w ]{4}...[\0-\3]|ID3|TAG", re.DOTALL)
_LEAST_RUN_ON = 64


def _center_hz(auxi: bytes) -> float | None:
    if stated := re.search(rb'RadioCenterFreq="(\d+)', auxi.replace(b"\0", b"")):  # SDR Console's XML
        return float(stated[1])
    is_xml = b"<" in auxi[:4]
    return None if is_xml or len(auxi) < 36 else float(struct.unpack_from("<I", auxi, 32)[0])


def _samples(stream: IO[bytes], size: int, capture: Capture) -> Iterator[bytes]:
    """Past 4 GiB the length has wrapped, so it counts only if a chunk or the end follows."""
    held = 0
    for piece in streams.pieces(stream, size):
        held += len(piece)
        yield piece
    if held < size < _OPEN_ENDED or _WRAP <= size > held:
        capture.cut = cut_words(held, size)
    while (after := stream.read(_LEAST_RUN_ON)) and not _CHUNK_NAME.match(after):
        if len(after) < _LEAST_RUN_ON and size:
            return
        yield after
        yield from streams.pieces(stream, _WRAP - len(after))


def _datatype(body: bytes) -> tuple[Datatype, float]:
    kind, channels, rate, _, block_bytes, bits = struct.unpack_from("<HHIIHH", body)
    kind = struct.unpack_from("<H", body, 24)[0] if kind == _EXTENSIBLE else kind
    # The block align tells a sample's room, which may be more than its bits need.
    room = 8 * block_bytes // channels if channels and not block_bytes % channels else 0
    spare_bits, bits = 8 * ((kind, bits, room) == (_PCM, 24, 32)), room if kind == _PCM and bits < room <= 32 else bits
    if (kind, bits) not in _ELEMENTS or not 0 < channels <= 64:
        raise InputError(f"it has {channels} channels of {bits} bits in WAV format {kind}; save it as PCM")
    return Datatype(_ELEMENTS[kind, bits], False, channels=channels, spare_bits=spare_bits), float(rate)


def read(stream: IO[bytes], column: str | None) -> Capture:
    start = stream.read(12)
    if start[:4] not in (b"RIFF", b"RF64", b"BW64") or start[8:] != b"WAVE"[: max(0, len(start) - 8)]:
        raise InputError("it is no WAV file; name its real format with --format")
    chunks: dict[bytes, bytes] = {}
    try:
        while True:
            name, size = struct.unpack("<4sI", stream.read(8))
            if name == b"data" and b"fmt " in chunks:
                break
            body = stream.read(min(size + size % 2, _LARGEST_CHUNK))
            chunks |= {name: body} if name in (b"fmt ", b"ds64", b"auxi") else {}
        capture = Capture(stream, *_datatype(chunks[b"fmt "]))
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] if b"ds64" in chunks else size
    except struct.error as fault:
        raise InputError("the file is cut inside its WAV header; copy or record it again") from fault
    capture.stream = streams.joined(_samples(stream, size, capture))
    if capture.datatype.spare_bits:  # arecord fills the low three bytes, and other writers the high three
        head = cast(BufferedReader, capture.stream).peek()
        if any(head) and not any(head[::4]):
            capture.datatype = replace(capture.datatype, spare_bits=0)
    if capture.datatype.channels == 2 and not column:
        capture.datatype, capture.other_columns = replace(capture.datatype, is_complex=True, channels=1), ["1", "2"]
        capture.origins["kind"] = "two channels are I and Q, unless --column names one"
    elif capture.datatype.channels > 1:
        capture.take_channel(column)
    if (center_hz := _center_hz(chunks.get(b"auxi", b""))) is not None:
        capture.segments, capture.origins["center"] = [Segment(center_hz=center_hz)], "its auxi chunk"
    return capture
