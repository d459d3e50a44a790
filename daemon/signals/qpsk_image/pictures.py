"""Images, in and out of files."""

from pathlib import Path

import numpy as np

from gridsniff.daemon.config.extras import require_extra
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array, Fields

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
