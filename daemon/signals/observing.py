"""Any record as observations. Each signal reads its own frames; metrics and events are the same for all."""

import math
from collections.abc import Callable
from functools import cache

from gridsniff.daemon.signals.observation import BASE, Observation, figure, text
from gridsniff.daemon.signals.table import SIGNALS, text_for
from gridsniff.dsp.stream import Fields

_BESIDE_HZ = 19.5e3  # a spectrum starts so far under the band
_MOST_CELLS, _MOST_TONES, _EXTENDED_DIGITS = 128, 8, 16
_SOURCE_FIGURES = {
    "tone": ("frequency_hz",),
    "comb": ("step_hz",),
    "swept": ("low_hz", "high_hz"),
    "wandering": ("frequency_hz", "span_hz"),
}
_CHANGES = {"interferer_came": "came", "interferer_found": "found", "interferer_went": "went"}


@cache
def _frame_reader(signal: str) -> Callable[[Fields, float], list[Observation]] | None:
    reader: Callable[[Fields, float], list[Observation]] | None = SIGNALS[signal].part("evidence", "observations")
    return reader


def _count(value: object) -> int:
    return max(0, int(figure(value, 1e8) or 0))


def _source(given: Fields) -> Fields:
    kind = text(given["kind"])
    figures = {name: figure(given[name], 1e10) or 0.0 for name in _SOURCE_FIGURES.get(kind, ())}
    return {"kind": kind, **figures}


def _sources(record: Fields, floor_db: float, first_hz: float) -> list[Fields]:
    """Those that reach into the band. Earlier releases give only tones, and not what they cost."""
    if "sources" in (line := record["line"]):
        return [
            {"source": _source(one), "level_db": figure(one["level_db"]), "loss_db": loss_db}
            for one in line["sources"][:_MOST_TONES]
            if (loss_db := figure(one["loss_db"], 200))
        ]
    low_hz, tones = first_hz + _BESIDE_HZ, []
    high_hz = (
        low_hz + 1e3 + (SIGNALS[record["signal"]].part("evidence", "BAND_HZ", 0) if record["signal"] in SIGNALS else 0)
    )
    for tone in line.get("tones", ())[:_MOST_TONES]:
        frequency_hz, level_db = figure(tone["frequency_hz"], 1e10), figure(tone["level_db"], 300)
        if frequency_hz and level_db is not None and low_hz <= frequency_hz <= high_hz:
            loss_db = round(10 * math.log10(1 + 10 ** ((level_db - floor_db) / 10)), 1)
            tones.append(
                {"source": {"kind": "tone", "frequency_hz": frequency_hz}, "level_db": level_db, "loss_db": loss_db}
            )
    return tones


def _pattern(given: Fields) -> Fields:
    rows = [[round(figure(level) or 0) for level in row[:_MOST_CELLS]] for row in given["levels_db"][:_MOST_CELLS]]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("pattern")
    return {name: figure(given[name], 1e10) or 1.0 for name in ("mains_hz", "first_hz", "step_hz")} | {
        "levels_db": rows
    }


def _metrics(record: Fields) -> Fields:
    results = (record.get("frames") or {}).get("by_result") or {}
    values: Fields = {
        "interval_s": max(0.0, figure(record["interval_s"], 1e6) or 0.0),
        "covered": figure(record["capture"]["covered"], 1) or 0.0,
        "occupancy": figure(record.get("occupancy"), 1),
        "good": _count(results.get("ok")) + _count(results.get("unchecked")),
        "failed": _count(results.get("bad")) + sum(map(_count, (record.get("failures") or {}).values())),
        "floor_db": (floor_db := figure(record.get("noise_floor_db"), 300)),
        "unit": text(record.get("level_unit") or "dB", 8),
    }
    if coupler_db := figure(record.get("coupler_loss_db")):
        values["coupler_loss_db"] = coupler_db
    if spectrum := (record.get("line") or {}).get("spectrum"):
        first_hz, step_hz = (figure(spectrum[name], 1e10) or 0.0 for name in ("first_hz", "step_hz"))
        values["spectrum"] = [first_hz, step_hz, *(figure(level) for level in spectrum["levels_db"][:_MOST_CELLS])]
        if floor_db is not None:
            values["sources"] = _sources(record, floor_db, first_hz)
            if pattern := record["line"].get("pattern"):
                values["pattern"] = _pattern(pattern)
            stated_db = figure(record["line"].get("interferer_loss_db"))  # earlier releases have none
            worked_out_db = 10 * math.log10(1 + sum(10 ** (one["loss_db"] / 10) - 1 for one in values["sources"]))
            values["loss_db"] = round(worked_out_db, 1) if stated_db is None else stated_db
    return values


def _event(record: Fields, time_s: float) -> list[Observation]:
    name = text(record["event"])
    found = [Observation(time_s, "event", "", "", {"name": name, "text": text(text_for(record).sentence(record), 400)})]
    if name in _CHANGES or name == "noise_floor_moved":
        values = {
            "change": _CHANGES.get(name, "moved"),
            "source": _source(record.get("interferer") or record | {"kind": "tone"})
            if name in _CHANGES
            else {"kind": "floor"},
            "level_db": figure(record.get("level_db", record.get("to_db"))),
            "loss_db": figure(record["loss_db"]) or 0.0,
        }
        found.append(Observation(time_s, "interferer", "", "", values))
    elif name == "phase_found":
        phase = {"phase_deg": int(record["phase_deg"]) % 360}
        found.append(Observation(time_s, "identity", text(record["subnet"]), text(record["address"]), phase))
    return found


def _is_a_meter(node: Fields) -> bool:
    """Not a base node, a switch that is known by its SID alone, or one that has no address yet."""
    return (
        node["role"] != "base" and not node["address"].startswith("switch:") and len(node["address"]) < _EXTENDED_DIGITS
    )


def _identity(time_s: float, subnet: Fields, node: Fields) -> Observation:
    names = {"eui": "eui48", "serial": "serial", "switch": "switch_id"}
    values: Fields = {key: text(node[name]) for key, name in names.items() if node.get(name)}
    if node.get("sid") is not None:
        values["via"] = text(node["sid"] or BASE)
    if node.get("phase_deg") is not None:
        values["phase_deg"] = int(node["phase_deg"]) % 360
    if subnet.get("sna"):
        values["name"] = text(subnet["sna"])
    return Observation(time_s, "identity", text(subnet["subnet"]), text(node["address"]), values)


def observations(record: Fields, time_s: float) -> list[Observation]:
    """Raises one of `checking.MALFORMED` for a record of the wrong shape."""
    match record["kind"]:
        case "frame" if record["signal"] in SIGNALS and (read := _frame_reader(record["signal"])):
            return read(record, time_s)
        case "metrics":
            return [Observation(time_s, "metrics", "", "", _metrics(record))]
        case "event":
            return _event(record, time_s)
        case "topology":
            return [
                _identity(time_s, subnet, node)
                for subnet in record["subnets"]
                for node in subnet["nodes"]
                if _is_a_meter(node)
            ]
    return []
