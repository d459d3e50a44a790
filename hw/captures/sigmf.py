"""SigMF recordings. A gap starts a new capture segment whose `core:global_index` jumps."""

import json
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.timestamps import iso_time, unix_time
from gridsniff.hw.captures import datatypes, streams
from gridsniff.hw.captures.capture import Capture, Segment
from gridsniff.hw.captures.encoding import decode_text

EXTENSION_VERSION = "1.0.0"
META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_META_BYTES = 256 << 20
ARCHIVE_FAULTS = (tarfile.TarError, zipfile.BadZipFile, zlib.error)


def pair(path: Path) -> tuple[Path, Path]:
    """The metadata's and the samples' paths, from either or from their stem."""
    stem = path.with_suffix("") if path.suffix.lower() in (META, DATA, ".sigmf") else path
    suffixes = (META.upper(), DATA.upper()) if path.suffix in (META.upper(), DATA.upper()) else (META, DATA)
    return Path(f"{stem}{suffixes[0]}"), Path(f"{stem}{suffixes[1]}")


def _optional_float(value: Any) -> float | None:
    return None if value is None else float(value)


def _segments(captures: list[Fields]) -> list[Segment]:
    segments: list[Segment] = []
    skipped, center_hz = 0, None
    for segment in sorted(captures, key=lambda segment: int(segment.get("core:sample_start", 0))):
        start = int(segment.get("core:sample_start", 0)) if segments else 0
        if not segments:
            origin = int(segment.get("core:global_index", 0))
        skipped = max(skipped, int(segment.get("core:global_index", 0)) - origin - start)
        center_hz = _optional_float(segment.get("core:frequency", center_hz))
        time_s, header_bytes = unix_time(segment.get("core:datetime")), max(0, int(segment.get("core:header_bytes", 0)))
        segments.append(Segment(start, start + skipped, center_hz, time_s, header_bytes))
    return segments or [Segment()]


def _describe(meta: Any, stream: IO[bytes], size: int | None) -> Capture:
    try:
        common = meta["global"]
        channels = min(max(1, int(common.get("core:num_channels", 1))), 1024)
        capture = Capture(stream, datatypes.from_sigmf(common["core:datatype"], channels), available=size)
        capture.rate_hz = float(common.get("core:sample_rate") or 0)
        capture.unit = "V" if common.get("gridsniff:unit") == "V" else "FS"
        capture.segments = _segments(meta.get("captures") or [])
        capture.marks = [
            mark
            | {
                key: int(mark[key])
                for key in ("core:sample_start", "gridsniff:window_lead", "gridsniff:window_count")
                if key in mark
            }
            for mark in meta.get("annotations") or []
            if "gridsniff:scope" in mark and "core:sample_start" in mark
        ]
        if size is not None and (trailing := int(common.get("core:trailing_bytes", 0))):
            capture.size = max(0, size - trailing)
    except InputError:
        raise
    except KeyError as fault:
        raise InputError(f"its SigMF metadata has no {fault}; add it, or read the samples raw with --format") from fault
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as fault:
        raise InputError(f"its SigMF metadata is damaged ({fault}); mend it, or use --format and --rate") from fault
    return capture


def _metadata(meta_file: IO[bytes]) -> Any:
    content = b"".join(streams.pieces(meta_file, MAX_META_BYTES + 1))
    if len(content) > MAX_META_BYTES:
        raise InputError(f"its metadata is over {MAX_META_BYTES >> 20} MB; remove the annotations or split it")
    try:
        return json.loads(decode_text(content))
    except (ValueError, RecursionError) as fault:
        raise InputError(f"its SigMF metadata is damaged ({fault}); mend it, or use --format and --rate") from fault


def _data_name(meta: Any, usual: Path) -> Path:
    """`core:dataset` may name another file in the same folder."""
    named = meta.get("global") if isinstance(meta, dict) else None
    named = named.get("core:dataset") if isinstance(named, dict) else None
    return usual.parent / Path(named).name if isinstance(named, str) and "\0" not in named else usual


def _open(path: Path, stack: ExitStack, damage: list[str]) -> tuple[IO[bytes], int | None]:
    """One of a recording's two files, or its packed copy."""
    if path.is_file():
        return stack.enter_context(path.open("rb")), path.stat().st_size
    for packed in filter(Path.is_file, (Path(f"{path}{suffix}") for suffix in streams.PACKED_SUFFIXES)):
        stream = stack.enter_context(packed.open("rb"))
        if packing := streams.packing(stream.peek(16)):
            return streams.unpacked(stream, packing, damage), None
    raise InputError(f"{path.name} is missing; a SigMF recording is a {META} and a {DATA} file side by side")


def read_pair(path: Path, stack: ExitStack) -> Capture:
    damage: list[str] = []
    meta = _metadata(_open(pair(path)[0], stack, damage)[0])
    capture = _describe(meta, *_open(_data_name(meta, pair(path)[1]), stack, damage))
    capture.damage = damage
    return capture


def read_collection(path: Path, stream: IO[bytes]) -> Iterator[Capture]:
    try:
        listed = _metadata(stream)["collection"]["core:streams"]
        names = [Path(one["name"] if isinstance(one, dict) else one[0]).name for one in listed]
    except (KeyError, TypeError, IndexError) as fault:
        raise InputError("this SigMF collection lists no core:streams; decode its recordings by name") from fault
    for name in names:
        with ExitStack() as stack:
            yield read_pair(path.parent / f"{name.removesuffix(META)}{META}", stack)


def tar_members(stream: IO[bytes], head: bytes, stack: ExitStack) -> dict[str, Callable[[], IO[bytes]]]:
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")  # before a packed one is copied whole
        archive = stack.enter_context(tarfile.TarFile(fileobj=streams.seekable(stream, stack)))
        extract = cast(Callable[[tarfile.TarInfo], IO[bytes]], archive.extractfile)
        return {member.name: partial(extract, member) for member in archive if member.isfile()}
    except (tarfile.TarError, EOFError) as fault:
        raise InputError(f"it is cut or is no SigMF archive: a tar file with a {META} and a {DATA}") from fault


def read_archive(members: Mapping[str, Callable[[], IO[bytes]]]) -> Iterator[Capture]:
    by_path = {Path(name): opener for name, opener in members.items() if not Path(name).name.startswith("._")}
    for path in [path for path in by_path if path.suffix == META]:
        meta = _metadata(by_path[path]())
        if (data := _data_name(meta, pair(path)[1])) not in by_path:
            raise InputError(f"{data.name} is missing from this SigMF archive; pack it again")
        stream = by_path[data]()
        size = stream.seek(0, 2)
        stream.seek(0)
        yield _describe(meta, stream, size)


class Writer:
    """The metadata is written with the first block, so that a recording that is killed still opens."""

    def __init__(self, path: Path, stack: ExitStack, description: str = "") -> None:
        self._meta, data = pair(path)
        self._data = stack.enter_context(data.open("wb"))
        self._global: Fields = {"core:version": "1.2.0", "core:recorder": "gridsniff", "core:description": description}
        # These lists grow with the recording, so they wait on disk.
        self._lists = {
            name: stack.enter_context(tempfile.TemporaryFile("w+", dir=data.parent))  # noqa: SIM115
            for name in ("captures", "annotations")
        }
        self._written = 0
        stack.callback(self._write_meta)

    def _add(self, name: str, entry: Fields) -> None:
        items = self._lists[name]
        items.write((",\n" if items.tell() else "") + json.dumps(entry))

    def write(self, block: SampleBlock) -> None:
        first = not self._written
        if first or block.lost:
            segment = {"core:sample_start": self._written, "core:global_index": block.index}
            optional = {
                "core:frequency": block.center_hz if block.is_complex else None,
                "core:datetime": iso_time(block.time_s),
            }
            self._add("captures", segment | {key: value for key, value in optional.items() if value is not None})
        for mark in block.marks:
            self._add(
                "annotations", {"core:sample_start": self._written, "core:sample_count": len(block.samples), **mark}
            )
        self._data.write(datatypes.RAW["cf32" if block.is_complex else "f32"].encode(block.samples))
        self._written += len(block.samples)
        if first:
            self._global |= {
                "core:datatype": "cf32_le" if block.is_complex else "rf32_le",
                "core:sample_rate": block.rate_hz,
                "core:extensions": [{"name": "gridsniff", "version": EXTENSION_VERSION, "optional": True}],
                "gridsniff:unit": block.unit,
            }
            self._write_meta()

    def _write_meta(self) -> None:
        if not self._written:
            return
        with self._meta.open("w") as meta:
            meta.write('{"global": ' + json.dumps(self._global, indent=1))
            for name, items in self._lists.items():
                items.seek(0)
                meta.write(f',\n"{name}": [\n')
                shutil.copyfileobj(items, meta)
                meta.write("\n]")
            meta.write("}\n")
