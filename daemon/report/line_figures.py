"""A line's figures over a span of time, in the units in which they are shown."""

from dataclasses import dataclass
from statistics import median

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.verdicts import Figures
from gridsniff.daemon.history.model import LineCount, LineInterval
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import share

_MICROVOLTS_DB = 120.0


@dataclass(frozen=True)
class Levels:
    """Where volts are known, levels are in dBµV on the line: before the coupler's loss."""

    unit: str
    offset_db: float

    @classmethod
    def of(cls, site: Assessment) -> "Levels":
        if site.level_unit == "dBV":
            return cls("dBµV", _MICROVOLTS_DB + site.coupler_loss_db)
        return cls(site.level_unit or "dB", 0.0)

    def shown(self, level_db: float | None) -> float | None:
        return None if level_db is None else round(level_db + self.offset_db, 1)


def merged(site: Assessment, since_s: float, until_s: float) -> LineInterval:
    whole = LineInterval()
    for start_s, _, interval in site.intervals:
        if since_s <= start_s < until_s or start_s == since_s:
            whole.add(interval)
    return whole


def interval_figures(interval: LineInterval, levels: Levels) -> Fields:
    counts, spectrum = interval.counts, interval.spectrum
    noise_s = counts[LineCount.noise_s]
    return {
        "frames": int(max(counts[LineCount.frames], counts[LineCount.good])),
        "covered": share(counts[LineCount.covered_s], counts[LineCount.metered_s]),
        "beacons_missed": share(
            counts[LineCount.beacons_missed], counts[LineCount.beacons] + counts[LineCount.beacons_missed]
        ),
        "noise_floor_db": levels.shown(counts[LineCount.floor_sum] / noise_s) if noise_s else None,
        "interferer_loss_db": round(counts[LineCount.loss_sum] / noise_s, 1) if noise_s else None,
        "level_unit": levels.unit,
        "spectrum": spectrum
        and {"first_hz": spectrum[0], "step_hz": spectrum[1], "levels_db": list(map(levels.shown, spectrum[2:]))},
    }


def noise_pattern(site: Assessment) -> Fields | None:
    """The noise by mains phase and frequency, when its costliest source was there."""
    found = sorted(
        (one for one in site.interferers if "pattern" in one.details), key=lambda one: one.details["loss_db"]
    )
    if not found:
        return None
    pattern, levels = found[-1].details["pattern"], Levels.of(site)
    return {**pattern, "levels_db": [list(map(levels.shown, row)) for row in pattern["levels_db"]]}


def _side(site: Assessment, since_s: float, until_s: float, meters: list[Figures]) -> Fields:
    def middle(name: str) -> float | None:
        values = [value for one in meters if (value := getattr(one, name)) is not None]
        return round(median(values), 1) if values else None

    known = [one.availability for one in meters if one.availability is not None]
    return interval_figures(merged(site, since_s, until_s), Levels.of(site)) | {
        "margin_db": middle("margin_db"),
        "margin_with_interferers_db": middle("margin_with_interferers_db"),
        "availability": share(sum(known), len(known)),
        "reads": {"asked": sum(one.asked for one in meters), "answered": sum(one.answered for one in meters)},
        "link": {"tries": sum(one.tries for one in meters), "failed": sum(one.repeats for one in meters)},
    }


def comparison(site: Assessment) -> tuple[Fields, Fields] | None:
    """Before and after. Margins are the median meter's."""
    if site.compare_s is None:
        return None
    before, after = ([one for meter in site.meters if (one := getattr(meter, side))] for side in ("before", "after"))
    return _side(site, site.since_s, site.compare_s, before), _side(site, site.compare_s, site.until_s + 1, after)
