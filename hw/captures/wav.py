"""WAV files, read as a stream so that pipes and cut files work. One channel is a real signal; two are I and Q."""

import struct
from typing import IO

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures.capture import Capture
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


def read(stream: IO[bytes]) -> Capture:
    start = stream.read(12)
    if start[:4] not in (b"RIFF", b"RF64") or start[8:] != b"WAVE"[: max(0, len(start) - 8)]:
        raise InputError("it is no WAV file; name its real format with --format")
    capture = None
    try:
        while True:
            name, size = struct.unpack("<4sI", stream.read(8))
            if name == b"data" and capture:
                capture.size = size if 0 < size < _OPEN_ENDED else None
                return capture
            body = stream.read(min(size + size % 2, _LARGEST_CHUNK))
            if name == b"fmt ":
                kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", body)
                kind = struct.unpack_from("<H", body, 24)[0] if kind == _EXTENSIBLE else kind
                if (kind, bits) not in _ELEMENTS or channels not in (1, 2):
                    raise InputError(
                        f"it has {channels} channels of {bits} bits in WAV format {kind}; save it as mono or stereo PCM"
                    )
                capture = Capture(stream, Datatype(_ELEMENTS[kind, bits], channels == 2), float(rate))
    except struct.error as fault:
        raise InputError("the file is cut inside its WAV header; copy or record it again") from fault
