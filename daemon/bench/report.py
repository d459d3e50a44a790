"""Writes an inspection as files: data, plots, and one HTML page that needs nothing else."""

import base64
import json
from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np

from gridsniff.daemon.bench.inspecting import Inspection
from gridsniff.daemon.records.plots import save_plot
from gridsniff.daemon.signals.stage import Bits, Stage
from gridsniff.dsp.text import counted, printable

_LISTED, _SHOWN_BITS = 500, 1536
_WRITTEN = ".written"
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; color: #1b1b1b; background: #fff }
h2 { border-top: 1px solid #ccc; padding-top: 1em } h3 { font-size: 1em; margin-bottom: 0 } img { max-width: 100% }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: .6em; font-size: 14px; margin-top: .3em }
table { border-collapse: collapse; font-size: 14px } td, th { text-align: left; padding: .1em 1.2em .1em 0; overflow-wrap: anywhere }
mark { background: #c00; color: #fff } .cause { border-left: 5px solid #c00; background: #fee; padding: .6em 1em }
.index { max-height: 18em; overflow: auto } .chosen { font-weight: bold } nav a { margin-right: .8em; white-space: nowrap }
</style>
"""


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _flat(value: object, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(inner, f"{name}.{key}".lstrip("."))
    else:
        yield name, "-" if value is None else value


def _bits_html(name: str, bits: Bits) -> str:
    marked = np.zeros(len(bits.values), bool) if bits.marked is None else bits.marked
    digits = [
        f"<mark>{bit}</mark>" if mark else str(bit)
        for bit, mark in zip(bits.values[:_SHOWN_BITS].tolist(), marked.tolist(), strict=False)
    ]
    groups = " ".join("".join(digits[start : start + 8]) for start in range(0, len(digits), 8))
    note = "" if bits.marked is None else f", {int(marked.sum())} corrected"
    more = " ... (all in bits.txt)" if len(bits.values) > _SHOWN_BITS else ""
    return f"<h3>{name.replace('_', ' ').capitalize().replace('Tmcc', 'TMCC')}: {len(bits.values)} bits{note}</h3><pre>{groups}{more}</pre>"


def _bits_text(name: str, bits: Bits) -> str:
    carets = (
        "" if bits.marked is None else "".join("^" if mark else " " for mark in bits.marked.tolist()).rstrip() + "\n"
    )
    return f"# {name}\n{''.join(map(str, bits.values.tolist()))}\n{carets}"


def _write_stage(stage: Stage, stem: Path) -> Iterator[str]:
    """Writes the stage's files, and yields its part of the page."""
    yield f'<h2 id="{stage.name}">{escape(stage.title)}</h2><p>{escape(stage.explanation)}</p>'
    arrays = stage.arrays | {name: bits.values for name, bits in stage.bits.items()}
    arrays |= {f"{name}_corrected": bits.marked for name, bits in stage.bits.items() if bits.marked is not None}
    if arrays:
        np.savez_compressed(stem.with_suffix(".npz"), allow_pickle=False, **arrays)
    if stage.panels:
        save_plot(picture := stem.with_suffix(".png"), stage.panels)
        words = escape("; ".join(f"{panel.title}: {panel.y_label} against {panel.x_label}" for panel in stage.panels))
        yield f'<img alt="{words}" src="data:image/png;base64,{base64.b64encode(picture.read_bytes()).decode()}">'
    if stage.fields:
        stem.with_suffix(".json").write_text(json.dumps(stage.fields, indent=1))
        yield (
            "<table>"
            + "".join(f"<tr><td>{_text(key)}<td>{_text(value)}" for key, value in _flat(stage.fields))
            + "</table>"
        )
    if stage.bits or stage.text:
        stem.with_suffix(".txt").write_text(
            "".join(_bits_text(*item) for item in stage.bits.items()) + stage.text, encoding="utf-8"
        )
    yield from (_bits_html(*item).replace("bits.txt", f"{stem.name}.txt") for item in stage.bits.items())
    if stage.text:
        yield f"<pre>{escape(stage.text)}</pre>"


def _index_html(inspection: Inspection) -> str:
    listed = [entry for entry in inspection.index if entry["frame"] <= _LISTED or entry["frame"] == inspection.frame]
    rows = "".join(
        f'<tr class="{"chosen" * (entry["frame"] == inspection.frame)}">'
        + "".join(f"<td>{_text(value)}" for value in entry.values())
        for entry in listed
    )
    return (
        f"<p>{counted(len(inspection.index), 'frame was', 'frames were')} found; this list scrolls, and index.jsonl has them all. "
        "To see another, run inspect again with <code>--frame N</code>.</p>"
        f'<div class="index"><table><tr><th>Frame<th>Offset (s)<th>Result<th>Content{rows}</table></div>'
    )


def write_report(inspection: Inspection, name: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier run's stages would pass for this one's. Only files that it listed as its own are removed.
    if (listing := folder / _WRITTEN).exists():
        for stale in listing.read_text().split():
            (folder / Path(stale).name).unlink(missing_ok=True)
    others = set(folder.iterdir())
    title = _text(f"{name}, frame {inspection.frame}" if inspection.frame else name)
    parts = [
        _HEAD,
        f"<title>{title}</title><h1>{title}</h1>",
        *(f'<p class="cause">{_text(cause)}</p>' for cause in inspection.causes),
    ]
    parts += [_index_html(inspection)] * (len(inspection.index) > 1)
    parts.append(
        "<nav>"
        + " ".join(f'<a href="#{key}">{escape(stage.title)}</a>' for key, stage in inspection.stages.items())
        + "</nav>"
    )
    for number, stage in enumerate(inspection.stages.values(), start=1):
        parts += _write_stage(stage, folder / f"{number:02d}-{stage.name}")
    (folder / "index.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in inspection.index))
    (report := folder / "report.html").write_text("\n".join(parts) + "\n</html>\n", encoding="utf-8")
    listing.write_text("\n".join(path.name for path in set(folder.iterdir()) - others))
    return report
