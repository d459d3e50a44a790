"""The live table of a fleet."""

from collections.abc import Sequence

from rich.console import Group
from rich.table import Table
from rich.text import Text

from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.records.text import figure, percent
from gridsniff.dsp.text import printable


def totals(fleet: Fleet) -> str:
    counts = {"sniffers": len(fleet.nodes), "frames": fleet.counts["frame"]}
    counts |= {name: fleet.counts[name] for name in ("duplicates", "skipped", "missing")}
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def fleet_view(fleet: Fleet, recent: Sequence[str], note: str, now_s: float, height: int) -> Group:
    """Sniffers in trouble come first, since a large fleet does not fit on the screen."""
    table = Table(box=None, pad_edge=False)
    for name in ("sniffer", "state", "frames", "bad", "SNR dB", "covered", "meters", "spooled", "heard", "problems"):
        table.add_column(name, no_wrap=True, justify="left" if name in ("sniffer", "state", "problems") else "right")
    ranked = sorted(
        fleet.nodes.items(), key=lambda item: (item[1].availability != "offline" and not item[1].problems, item[0])
    )
    shown = ranked[: max(1, (height - 4) // 2 if recent else height - 4)]
    for name, node in shown:
        cells = (name, node.availability, str(node.frames), str(node.bad), figure(node.snr_db), percent(node.covered))
        more = (
            figure(node.meters, "d"),
            figure(node.waiting, "d"),
            "-" if node.heard_s is None else f"{now_s - node.heard_s:.0f} s",
            (node.problems or "")[:60],
        )
        table.add_row(
            *(Text(printable(cell)) for cell in cells + more), style="red" if node.availability == "offline" else None
        )
    room = max(1, height - len(shown) - 4)
    rows = [Text(row, no_wrap=True, overflow="ellipsis") for row in list(recent)[-room:]]
    return Group(Text(printable(f"{totals(fleet)}; {note}"), style="bold"), table, Text(), *rows)
