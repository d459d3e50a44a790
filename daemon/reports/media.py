"""Images and sound, in and out of files."""

import wave
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gridsniff.daemon.extras import require_extra
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array, Fields
from gridsniff.hw.captures.datatypes import RAW
from gridsniff.hw.captures.reader import open_capture

_LARGEST_SIDE = 8192


def read_image(path: Path) -> Array:
    """Bytes by row, column and channel: grey or RGB, upright, with any transparency laid over white."""
    require_extra("PIL", "images")
    from PIL import Image, ImageOps

    try:
        with Image.open(path, formats=("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP")) as opened:
            if max(opened.size) > _LARGEST_SIDE:
                raise InputError(
                    f"{path} is {opened.width} x {opened.height}; scale it to {_LARGEST_SIDE} pixels a side or fewer"
                )
            image = ImageOps.exif_transpose(opened)
    except FileNotFoundError:
        raise
    except (OSError, SyntaxError, Image.DecompressionBombError) as fault:
        raise InputError(f"{path} cannot be read as an image ({fault}); save it as PNG or JPEG") from fault
    if image.mode.startswith("I"):
        return np.atleast_3d(np.clip(np.asarray(image) >> 8, 0, 255).astype(np.uint8))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image.convert(mode)))


def write_png(path: Path, record: Fields, pixels: Array) -> None:
    require_extra("PIL", "images")
    from PIL import Image, PngImagePlugin

    notes = PngImagePlugin.PngInfo()
    if not record["complete"]:
        notes.add_text(
            "Warning", f"Incomplete: {record['received']:.1%} of the pixels were received; the rest are black."
        )
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(
        path, "PNG", pnginfo=notes, compress_level=3
    )


def read_audio(path: Path) -> tuple[float, float, Iterator[Array]]:
    """A WAV file's rate, its length in seconds, and its sound as mono."""
    with open_capture(path, format="wav") as capture:
        rate_hz, seconds = capture.rate_hz, (capture.available or 0) / capture.datatype.size / capture.rate_hz

    def chunks() -> Iterator[Array]:
        with open_capture(path, format="wav") as capture:
            for block in capture.blocks(2048):
                yield (block.samples.real + block.samples.imag) / 2 if block.is_complex else block.samples

    return rate_hz, seconds, chunks()


class MediaExport:
    """Takes the bulk content of records. Nothing is opened until some comes."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._file: Any = None
        self._images = 0

    def write(self, record: Fields, data: Any) -> None:
        if record["kind"] == "image":
            self._images += 1
            write_png(
                self._path.with_stem(f"{self._path.stem}-{self._images}") if self._images > 1 else self._path,
                record,
                data,
            )
        elif record["kind"] == "audio":
            if self._file is None:
                self._file = self._stack.enter_context(
                    wave.Wave_write(self._stack.enter_context(self._path.open("wb")))
                )
                self._file.setparams((1, 2, record["rate_hz"], 0, "NONE", ""))
            self._file.writeframes(RAW["s16"].encode(data))
        else:
            self._file = self._file or self._stack.enter_context(self._path.open("wb"))
            self._file.write(data)
            self._file.flush()
