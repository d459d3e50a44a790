"""The stage that shows how a recording was made of scopes' windows."""

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Stage
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable


def relay_stage(marks: list[Fields], rate_hz: float, start_s: float, end_s: float) -> Stage | None:
    """`marks` are a recording's annotations, each with the stream `index` of its first sample."""
    near = [mark for mark in marks if start_s - 0.15 < mark["index"] / rate_hz < end_s + 0.05]
    if not near:
        return None
    scopes = sorted({str(mark["gridsniff:scope"]) for mark in near})
    rows = np.array([scopes.index(str(mark["gridsniff:scope"])) for mark in near])
    seams_ms, starts_ms, lengths_ms = (
        1e3 / rate_hz * np.array([float(mark.get(key, 0)) for mark in near])
        for key in ("index", "gridsniff:window_lead", "gridsniff:window_count")
    )
    starts_ms = seams_ms - starts_ms
    windows = [
        Series(np.array([start, start + length]), np.full(2, row), style="|-", colour=0)
        for start, length, row in zip(starts_ms, lengths_ms, rows, strict=True)
    ]
    kinds = np.array([str(mark.get("gridsniff:seam")) for mark in near])
    seams = [
        Series(seams_ms[kinds == kind], rows[kinds == kind], f"seam: {printable(kind)}", "o", n + 2)
        for n, kind in enumerate(np.unique(kinds).tolist())
    ]
    return Stage(
        "relay",
        "The scopes' windows and seams",
        "Each line is one scope's capture, and each dot is where the stream changes to it. An aligned seam was matched on the "
        "signal, a timed one fell on a quiet line, and at a gap samples are missing.",
        {"scope": rows, "window_start_ms": starts_ms, "window_ms": lengths_ms, "seam_ms": seams_ms},
        [
            Panel(
                "Relay",
                "Time (ms)",
                "Scope (number)",
                [*windows, *seams],
                [(1e3 * start_s, 1e3 * end_s, "shown above")],
                y_limits=(-0.5, len(scopes) + 1),
            )
        ],
        fields={f"scope {number}": name for number, name in enumerate(scopes)},
    )
