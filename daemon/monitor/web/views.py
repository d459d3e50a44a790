"""The JSON that the page asks for."""

import json
import time
from contextlib import suppress

from gridsniff.daemon.monitor.fleet import Fleet, Node
from gridsniff.daemon.monitor.web.history import History, Source
from gridsniff.daemon.records.line_text import condition_words
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields

_POOR_COVER = 0.95


def _row(name: str, node: Node, sources: dict[str, Source]) -> Fields:
    def each(figure: str) -> list[float]:
        return [value for source in sources.values() if (value := source.figures.get(figure)) is not None]

    covered, weak, tones = (
        min(each("covered"), default=None),
        sum(each("silent") + each("without_margin")),
        sum(each("tones")),
    )
    worries = [
        node.availability == "offline" and "offline",
        (node.problems or "")[:1000],
        covered is not None and covered < _POOR_COVER and f"covers only {covered:.0%}",
        weak and f"{weak:.0f} meters silent or without margin",
        tones and f"{tones:.0f} tone{'s' * (tones != 1)} on the line",
    ]
    return {
        "name": name,
        "availability": node.availability,
        "rank": next((place for place, worry in enumerate(worries) if worry), len(worries)),
        "worries": list(filter(None, worries)),
        "weak": weak,
        "covered": covered,
        "frames": node.frames,
        "bad": node.bad,
        "snr_db": min(each("snr_db"), default=None),
        "meters": node.meters,
        "heard_s": round(time.monotonic() - node.heard_s),
        "sources": sorted(sources),
    }


def fleet_rows(fleet: Fleet, history: History) -> list[Fields]:
    """The worst first."""
    by_node: dict[str, dict[str, Source]] = {}
    for (node, name), source in history.sources.items():
        by_node.setdefault(node, {})[name] = source
    rows = [_row(name, node, by_node.get(name, {})) for name, node in fleet.nodes.items()]
    return sorted(rows, key=lambda row: (row["rank"], -row["weak"], row["name"]))


def _frame(payload: bytes) -> Fields:
    frame = json.loads(payload)
    return {"id": frame["id"], "words": " ".join(text_for(frame).line(frame).split()), "fields": frame}


def _event(payload: bytes) -> Fields:
    event = json.loads(payload)
    return {
        "time": event.get("time"),
        "name": event.get("event"),
        "words": text_for(event).line(event).partition(": ")[2],
    }


def source_view(source: Source) -> Fields:
    metrics, condition, spectrum = json.loads(source.metrics), [], None
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        condition = [text_for(metrics).metrics_words(metrics), *condition_words(metrics)]
        spectrum = {name: float(metrics["line"]["spectrum"][name]) for name in ("first_hz", "step_hz")}
    return {
        "condition": condition,
        "spectrum": spectrum,
        "intervals": [(*figures, list(row)) for *figures, row in source.intervals],
        "events": [_event(payload) for payload in reversed(source.events)],
        "frames": [_frame(payload) for payload in reversed(source.frames)],
        "topology": source.topology_mark,
    }
