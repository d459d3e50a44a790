"""MATLAB's files, up to version 7. SciPy would load a whole variable, so they are read here as a stream.

version 4:  type 4 | rows 4 | columns 4 | complex 4 | name's length 4 | name | real part | imaginary part
version 5:  128 bytes | elements, each type 4, size 4 and content; a matrix is flags, shape, name and the parts
"""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice
from typing import IO

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array
from gridsniff.hw.captures import streams
from gridsniff.hw.captures.capture import Capture, Segment
from gridsniff.hw.captures.store import Store

_TYPES_4 = ("f8", "f4", "i4", "i2", "u2", "u1")
_TYPES_5 = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _NUMERIC_CLASSES = 14, 15, range(6, 16)
_INTERVAL = re.compile(r"tinterval|interval|dt|ts|xinc|sample_?(interval|period)", re.IGNORECASE)
_RATE = re.compile(r"fs|sr|rate|samp(le|ling)?_?(rate|freq\w*)", re.IGNORECASE)
_CENTER = re.compile(r"fc|f0|cent(er|re)(_?freq\w*)?", re.IGNORECASE)
_TIME = re.compile(r"t|time\w*", re.IGNORECASE)
_MOST_CHANNELS, _MOST_VECTORS, _AT_ONCE = 16, 10_000, 1 << 15


@dataclass(frozen=True)
class _Vector:
    name: str
    count: int
    parts: list[tuple[int, np.dtype]]  # where the real and any imaginary part lie
    first: int = 0
    stride: int = 1

    def read(self, data: IO[bytes], start: int = 0) -> Array:
        """Shape (sample, part)."""
        count, values = min(self.count - start, _AT_ONCE), []
        for place, dtype in self.parts:
            data.seek(place + (self.first + start * self.stride) * dtype.itemsize)
            values.append(
                np.frombuffer(_take(data, ((count - 1) * self.stride + 1) * dtype.itemsize), dtype)[:: self.stride]
            )
        return np.column_stack(values).astype(float)


def _take(stream: IO[bytes], count: int) -> bytes:
    if not 0 <= count < 1 << 26 or len(content := stream.read(count)) < count:
        raise EOFError
    return content


def _keep(stream: IO[bytes], count: int, data: IO[bytes]) -> int:
    place = data.tell()
    streams.copy(streams.pieces(stream, count), data)
    return place


def _vectors(name: str, rows: int, columns: int, parts: list[tuple[int, np.dtype]]) -> list[_Vector]:
    if min(rows, columns) == 1:
        return [_Vector(name, rows * columns, parts)]
    if not 0 < min(rows, columns) <= _MOST_CHANNELS:
        return []
    if rows > columns:
        return [_Vector(f"{name}:{n + 1}", rows, parts, n * rows) for n in range(columns)]
    return [_Vector(f"{name}:{n + 1}", columns, parts, n, rows) for n in range(rows)]


def _version_4(stream: IO[bytes], data: IO[bytes]) -> Iterator[_Vector]:
    while head := stream.read(20):
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        kind, rows, columns, imaginary, length = struct.unpack(order + "5I", head)
        if not length:  # as in a run of zeros
            raise EOFError
        name, dtype = _take(stream, length).rstrip(b"\0").decode("latin-1"), np.dtype(order + _TYPES_4[kind // 10 % 10])
        parts = [(_keep(stream, rows * columns * dtype.itemsize, data), dtype) for _ in range(1 + bool(imaginary))]
        yield from _vectors(name, rows, columns, parts) if kind % 10 == 0 else ()


def _inflated(packed: Iterator[bytes]) -> Iterator[bytes]:
    state = zlib.decompressobj()
    for piece in packed:
        while piece:
            yield state.decompress(piece, streams.PIECE)
            piece = state.unconsumed_tail
    yield state.flush()


def _matrix(stream: IO[bytes], order: str, data: IO[bytes]) -> list[_Vector]:
    def element() -> tuple[int, int, int]:
        """Keeps the next one. Returns its type, its place and its size. A small one is packed into its tag."""
        size, kind = divmod(struct.unpack(order + "I", _take(stream, 4))[0], 1 << 16)
        room = 4 if size else (size := struct.unpack(order + "I", _take(stream, 4))[0]) + -size % 8
        return kind, _keep(stream, room, data), size

    def content() -> bytes:
        _, place, size = element()
        data.seek(place)
        found = _take(data, size)
        data.seek(0, 2)
        return found

    flags = struct.unpack_from(order + "I", content())[0]
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return []
    shape, name = np.frombuffer(content(), order + "i4").tolist(), content().decode("latin-1")
    parts = [
        (place, np.dtype(order + _TYPES_5[kind]))
        for kind, place, _ in (element() for _ in range(1 + bool(flags & 0x800)))
    ]
    return _vectors(name, shape[0], shape[1], parts) if len(shape) == 2 else []


def _version_5(stream: IO[bytes], data: IO[bytes]) -> Iterator[_Vector]:
    order = "<" if _take(stream, 128)[126:] == b"IM" else ">"
    while head := stream.read(8):
        kind, size = struct.unpack(order + "II", head)
        if not size:
            raise EOFError
        pieces = streams.pieces(stream, size)
        inner = streams.joined(_inflated(pieces) if kind == _COMPRESSED else pieces)
        kind = struct.unpack(order + "II", inner.read(8))[0] if kind == _COMPRESSED else kind
        yield from _matrix(inner, order, data) if kind == _MATRIX else ()
        sum(map(len, pieces))


def _state_figures(capture: Capture, found: list[_Vector], data: IO[bytes]) -> None:
    for vector in found:
        values = vector.read(data)[:, 0]
        if vector.count == 1 and _CENTER.fullmatch(vector.name) and np.isfinite(values[0]):
            capture.segments, capture.origins["center"] = [Segment(center_hz=float(values[0]))], f"its {vector.name}"
        step_s = (values[-1] - values[0]) / (len(values) - 1) if vector.count > 1 else values[0]
        if step_s > 0 and (_TIME if vector.count > 1 else _INTERVAL).fullmatch(vector.name):
            capture.rate_hz, capture.origins["rate"] = float(f"{1 / step_s:.7g}"), f"its {vector.name}"
        elif vector.count == 1 and _RATE.fullmatch(vector.name):
            capture.rate_hz, capture.origins["rate"] = float(values[0]), f"its {vector.name}"


def read(stream: IO[bytes], head: bytes, stack: ExitStack, column: str | None) -> Capture:
    data = streams.scratch(stack)
    try:
        found = list(islice((_version_4 if 0 in head[:4] else _version_5)(stream, data), _MOST_VECTORS))
        vectors = [vector for vector in found if vector.count > 1]
        for place, vector in enumerate(vectors):
            if len(vectors) > 1 and vector.count > 9 and (np.diff(vector.read(data)[:, 0]) > 0).all():
                found.append(vector := replace(vector, name="time"))
                vectors[place] = vector
        times = [place for place, vector in enumerate(vectors) if _TIME.fullmatch(vector.name)]
        if len(times) == len(vectors):
            raise InputError(
                "it holds no plain vector of samples; save one as a variable of its own, outside any struct"
            )
        store = Store(stack)
        usual = max((n for n in range(len(vectors)) if n not in times), key=lambda n: vectors[n].count)
        chosen = vectors[store.capture.take_column(column, dict(enumerate(v.name for v in vectors)), times, usual)]
        store.capture.datatype = replace(store.capture.datatype, is_complex=len(chosen.parts) == 2)
        for start in range(0, chosen.count, _AT_ONCE):
            store.add(chosen.read(data, start))
        _state_figures(store.capture, found, data)
    except (EOFError, struct.error, zlib.error, KeyError, IndexError, OverflowError, OSError) as fault:
        raise InputError("it is cut, or is no .mat file; save it again") from fault
    return store.finish()
