"""Byte streams: made from pieces, unpacked, and made seekable. None holds more than a piece in memory."""

import bz2
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Any, cast

from gridsniff.dsp.errors import InputError

PIECE = 1 << 16
PACKED_SUFFIXES = (".gz", ".xz", ".bz2", ".zst", ".zip")


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces, self._rest = iter(pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        data = self._rest or memoryview(next(filter(None, self._pieces), b""))
        count = min(len(target), len(data))
        target[:count], self._rest = data[:count], data[count:]
        return count


def joined(pieces: Iterable[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Pieces(pieces), PIECE)


def pieces(stream: IO[bytes], count: float = float("inf")) -> Iterator[bytes]:
    """Up to `count` bytes, each as soon as it is there."""
    read = getattr(stream, "read1", stream.read)
    while count > 0 and (piece := read(int(min(count, PIECE)))):
        count -= len(piece)
        yield piece


def skip(stream: IO[bytes], count: int) -> int:
    return sum(map(len, pieces(stream, count)))


def scratch(stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(tempfile.TemporaryFile())


def copy(source: Iterable[bytes], file: IO[bytes]) -> None:
    """To the end of a file. Zeros become holes, so that a small packed file cannot fill the disk with them."""
    for piece in source:
        file.seek(len(piece), io.SEEK_CUR) if piece == bytes(len(piece)) else file.write(piece)
    file.truncate()


def seekable(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    if stream.seekable():
        return stream
    copy(pieces(stream), spare := scratch(stack))
    spare.seek(0)
    return spare


def _zstd(stream: IO[bytes]) -> Iterator[bytes]:
    import zstandard

    state, begun = zstandard.ZstdDecompressor().decompressobj(), False
    try:
        while data := stream.read(256):  # a few bytes may stand for 128 kB
            while data:
                yield state.decompress(data)
                data, begun = state.unused_data if state.eof else b"", not state.eof
                state = state if begun else zstandard.ZstdDecompressor().decompressobj()
    except zstandard.ZstdError as fault:
        raise zlib.error(fault) from fault
    if begun:
        raise EOFError("it ends too early")


_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Iterator[bytes]]]] = {
    "gzip": (rb"\x1f\x8b\x08", lambda stream: pieces(cast(IO[bytes], gzip.GzipFile(fileobj=stream)))),
    "xz": (rb"\xfd7zXZ\x00", lambda stream: pieces(lzma.LZMAFile(stream))),  # noqa: SIM115
    "bzip2": (rb"BZh[1-9]1AY&SY", lambda stream: pieces(bz2.BZ2File(stream))),
    "zstd": (rb"\x28\xb5\x2f\xfd", _zstd),
}
UNPACKING_FAULTS = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def packing(head: bytes) -> str | None:
    return next((name for name, (magic, _) in _PACKINGS.items() if re.match(magic, head)), None)


def sparing(source: Iterator[bytes], name: str, damage: list[str]) -> IO[bytes]:
    """It ends where the packed data is cut or spoilt, and says so in `damage`."""

    def guarded() -> Iterator[bytes]:
        try:
            yield from source
        except UNPACKING_FAULTS as fault:
            damage.append(f"its {name} data is cut or damaged ({fault})")

    return joined(guarded())


def unpacked(stream: IO[bytes], name: str, damage: list[str]) -> IO[bytes]:
    return sparing(_PACKINGS[name][1](stream), name, damage)


def zip_members(stream: IO[bytes], stack: ExitStack) -> dict[str, Callable[[], IO[bytes]]]:
    def opener(member: zipfile.ZipInfo) -> Callable[[], IO[bytes]]:
        if member.flag_bits & 1 or member.compress_type not in (0, 8, 12, 14):
            raise InputError("it is a zip file with a password or an unusual method; unpack it")
        return lambda: archive.open(member)

    try:
        archive = stack.enter_context(zipfile.ZipFile(seekable(stream, stack)))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as fault:
        raise InputError("it is a zip file that is cut or damaged; copy it again") from fault
    members = [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX")]
    return {member.filename: opener(member) for member in members}
