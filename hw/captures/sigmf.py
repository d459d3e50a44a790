"""SigMF recordings. A gap starts a new capture segment whose `core:global_index` jumps."""

import json
import shutil
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.timestamps import iso_time, unix_time
from gridsniff.hw.captures import datatypes
from gridsniff.hw.captures.capture import Capture, Stretch
from gridsniff.hw.captures.encoding import decode_text

EXTENSION_VERSION = "1.0.0"
META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_META_BYTES = 256 << 20


def pair(path: Path) -> tuple[Path, Path]:
    """The metadata's and the samples' paths, from either or from their stem."""
    stem = path.with_suffix("") if path.suffix.lower() in (META, DATA, ".sigmf") else path
    suffixes = (META.upper(), DATA.upper()) if path.suffix in (META.upper(), DATA.upper()) else (META, DATA)
    return Path(f"{stem}{suffixes[0]}"), Path(f"{stem}{suffixes[1]}")


def _optional_float(value: Any) -> float | None:
    return None if value is None else float(value)


def _stretches(segments: list[Fields]) -> list[Stretch]:
    stretches: list[Stretch] = []
    skipped, center_hz = 0, None
    for segment in sorted(segments, key=lambda segment: int(segment.get("core:sample_start", 0))):
        start = int(segment.get("core:sample_start", 0)) if stretches else 0
        if not stretches:
            origin = int(segment.get("core:global_index", 0))
        skipped = max(skipped, int(segment.get("core:global_index", 0)) - origin - start)
        center_hz = _optional_float(segment.get("core:frequency", center_hz))
        time_s, header_bytes = unix_time(segment.get("core:datetime")), max(0, int(segment.get("core:header_bytes", 0)))
        stretches.append(Stretch(start, start + skipped, center_hz, time_s, header_bytes))
    return stretches or [Stretch()]


def _describe(meta_file: IO[bytes], stream: IO[bytes], size: int) -> Capture:
    content = meta_file.read(MAX_META_BYTES + 1)
    if len(content) > MAX_META_BYTES:
        raise InputError(f"its metadata is over {MAX_META_BYTES >> 20} MB; remove the annotations or split it")
    try:
        meta = json.loads(decode_text(content))
        common = meta["global"]
        channels = min(max(1, int(common.get("core:num_channels", 1))), 1024)
        capture = Capture(stream, datatypes.from_sigmf(common["core:datatype"], channels), available=size)
        capture.rate_hz = float(common.get("core:sample_rate") or 0)
        capture.unit = "V" if common.get("gridsniff:unit") == "V" else "FS"
        capture.stretches = _stretches(meta.get("captures") or [])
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
        if trailing := int(common.get("core:trailing_bytes", 0)):
            capture.size = max(0, size - trailing)
    except InputError:
        raise
    except KeyError as fault:
        raise InputError(f"its SigMF metadata has no {fault}; add it, or read the samples raw with --format") from fault
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as fault:
        raise InputError(f"its SigMF metadata is damaged ({fault}); mend it, or use --format and --rate") from fault
    return capture


def read(path: Path, stack: ExitStack) -> Capture:
    if path.suffix.lower() == ".sigmf" and path.is_file():
        return _read_archive(path, stack)
    meta, data = pair(path)
    for part in (meta, data):
        if not part.exists():
            raise InputError(f"{part.name} is missing; a SigMF recording is a {META} and a {DATA} file side by side")
    with meta.open("rb") as meta_file:
        return _describe(meta_file, stack.enter_context(data.open("rb")), data.stat().st_size)


def _read_archive(path: Path, stack: ExitStack) -> Capture:
    try:
        archive = stack.enter_context(tarfile.TarFile.open(path))
        members = {Path(member.name).suffix: member for member in archive if member.isfile()}
        meta_file, stream = archive.extractfile(members[META]), archive.extractfile(members[DATA])
    except (tarfile.TarError, KeyError, EOFError) as fault:
        raise InputError(f"it is cut or is no SigMF archive: a tar file with a {META} and a {DATA}") from fault
    assert meta_file is not None and stream is not None
    return _describe(meta_file, stream, members[DATA].size)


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
