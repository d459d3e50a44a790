"""The line itself: how well the sniffer hears it, and what noise comes and goes."""

from dataclasses import asdict, dataclass, field

from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.model import Episode, LineCount
from gridsniff.dsp.stream import Fields

_MAC_FRAME_S, _SEQUENCE = 276 * 2.24e-3, 32
_QUIET_S, _QUIET_BEACONS = 15.0, 15  # at least, where base nodes send beacons
_IDLE_S = 60.0  # where none does
_BEACONS_REMEMBERED = 200
_SAME_HZ = 700.0
_LEAST_LOSS_DB = 2.0  # of a source that only the metrics tell of
_RISE_DB, _READINGS = 4.0, 2
_MOST_INTERFERERS, _MOST_SUBNETS = 16, 64
FLOOR = {"kind": "floor"}  # a rise of the whole floor, as a source


def is_same_source(one: Fields, other: Fields) -> bool:
    reach_hz = _SAME_HZ + one.get("span_hz", 0) / 2
    return bool(
        one["kind"] == other["kind"] and abs(one.get("frequency_hz", 0) - other.get("frequency_hz", 0)) < reach_hz
    )


@dataclass(slots=True)
class Hearing:
    heard_s: float | None = None  # the last frame
    heard_from_s: float = 0.0  # the end of the last blind spell
    beacon_s: float | None = None
    beacon_gap_s: float = 0.0  # the mean
    beacons: int = 0
    sampled_s: float | None = None  # since the last frame, if metrics have come
    metrics_s: float | None = None  # the last
    sequences: dict[str, list[float]] = field(default_factory=dict)  # by subnet: the time and number of its last beacon

    def quiet_until(self, time_s: float) -> Episode | None:
        """The silence that has lasted until then, if it is long enough to matter."""
        if self.heard_s is None:
            return None
        is_expected = self.beacons >= 5 and self.heard_s - (self.beacon_s or 0) < _QUIET_BEACONS * self.beacon_gap_s
        if time_s - self.heard_s <= (max(_QUIET_S, _QUIET_BEACONS * self.beacon_gap_s) if is_expected else _IDLE_S):
            return None
        return Episode("quiet", self.heard_s, time_s, None, {"beacons": is_expected, "sampled_s": self.sampled_s})

    def hear(self, time_s: float, ledger: Ledger) -> None:
        if self.heard_s is not None and time_s - self.heard_s > _QUIET_S and (quiet := self.quiet_until(time_s)):
            ledger.episodes.append(quiet)
            if quiet.details["beacons"]:
                self.heard_from_s = self.beacon_s = time_s
        self.heard_s, self.sampled_s = time_s, None

    def hear_beacon(self, subnet: str, time_s: float, values: Fields, counts: list[float]) -> None:
        if self.beacon_s is not None:
            self.beacons = min(self.beacons + 1, _BEACONS_REMEMBERED)
            self.beacon_gap_s += (time_s - self.beacon_s - self.beacon_gap_s) / self.beacons
        self.beacon_s = time_s
        # A neighbour's base node is heard badly by nature, so only the one that is heard best measures the sniffer.
        last_s, seq, rate = self.sequences.pop(subnet, (-1.0, 0, 0.0))
        rate = 1 + rate * 0.99 ** max(0.0, time_s - last_s)
        is_best = True
        for at_s, _, other in self.sequences.values():
            is_best = is_best and rate >= other * 0.99 ** abs(time_s - at_s)
        self.sequences[subnet] = [time_s, values["seq"], rate]
        if len(self.sequences) > _MOST_SUBNETS:
            del self.sequences[next(iter(self.sequences))]
        if is_best and last_s >= self.heard_from_s:
            frames = (values["seq"] - seq) % _SEQUENCE  # it wraps every 20 s, and the clock says how often
            frames += _SEQUENCE * max(0, round(((time_s - last_s) / _MAC_FRAME_S - frames) / _SEQUENCE))
            counts[LineCount.beacons] += 1
            counts[LineCount.beacons_missed] += max(0, frames // values["every"] - 1)

    def hear_metrics(self, time_s: float, values: Fields, ledger: Ledger) -> None:
        start_s = time_s - values["interval_s"]
        if self.metrics_s is not None and start_s - self.metrics_s > values["interval_s"] / 2 + 1:
            ledger.episodes.append(Episode("unmeasured", self.metrics_s, start_s, None, {}))
        self.metrics_s = time_s
        if self.heard_s is None:
            self.heard_s = start_s
        if values["good"] and self.heard_s <= start_s:  # its frames are not in this history
            self.hear(start_s, ledger)
            self.heard_s = time_s
        else:
            self.sampled_s = (self.sampled_s or 0) + values["covered"] * min(
                values["interval_s"], time_s - self.heard_s
            )


@dataclass(slots=True)
class Noise:
    """Events say when a change began. Metrics tell the same more coarsely, and serve where the events are missing."""

    first_s: float | None = None
    unit: str | None = None
    coupler_loss_db: float = 0.0
    floor_db: float | None = None  # the usual one
    readings: int = 0
    moved: list[list[float]] = field(default_factory=list)  # the start and floor of each reading that is off it
    present: list[Fields] = field(default_factory=list)

    def _matching(self, source: Fields) -> Fields | None:
        return next((one for one in self.present if is_same_source(one["source"], source)), None)

    def _begin(self, time_s: float, source: Fields, level_db: float | None, loss_db: float, was_there: bool) -> None:
        if one := self._matching(source):
            one["missed"], one["loss_db"] = [], max(one["loss_db"], loss_db)
        elif len(self.present) < _MOST_INTERFERERS:
            figures = {"source": source, "level_db": level_db, "loss_db": loss_db, "was_there": was_there}
            self.present.append({"since_s": time_s, "missed": [], **figures})

    @staticmethod
    def episode(one: Fields, until_s: float | None) -> Episode:
        details = {name: value for name, value in one.items() if name not in ("since_s", "missed")}
        return Episode("interferer", one["since_s"], until_s, None, details)

    def _end(self, one: Fields, time_s: float, ledger: Ledger) -> None:
        self.present.remove(one)
        ledger.episodes.append(self.episode(one, time_s))

    def change(self, time_s: float, values: Fields, ledger: Ledger) -> None:
        source, loss_db = values["source"], values["loss_db"]
        first_s = self.first_s = time_s if self.first_s is None else self.first_s
        if values["change"] in ("came", "found") or (values["change"] == "moved" and loss_db > 0):
            self._begin(time_s, source, values["level_db"], loss_db, values["change"] == "found")
        else:
            if not self._matching(source) and source == FLOOR and self.floor_db is None:
                self._begin(first_s, FLOOR, None, -loss_db, True)
            if one := self._matching(source):
                self._end(one, time_s, ledger)

    def _follow_sources(self, start_s: float, values: Fields, ledger: Ledger) -> None:
        for one in [one for one in self.present if one["source"] != FLOOR and one["since_s"] <= start_s]:
            is_there = any(is_same_source(one["source"], heard["source"]) for heard in values["sources"])
            one["missed"] = [] if is_there else [*one["missed"], start_s]
            if len(one["missed"]) >= _READINGS:
                self._end(one, one["missed"][0], ledger)
        for heard in values["sources"]:
            has_just_gone = any(
                past.kind == "interferer"
                and (past.until_s or 0) >= start_s
                and is_same_source(past.details["source"], heard["source"])
                for past in ledger.episodes[-_MOST_INTERFERERS:]
            )
            if heard["loss_db"] >= _LEAST_LOSS_DB and not has_just_gone:
                self._begin(start_s, heard["source"], heard["level_db"], heard["loss_db"], not self.readings)
        if "pattern" in values and values["sources"] and (costliest := self._matching(values["sources"][0]["source"])):
            costliest["pattern"] = values["pattern"]

    def _follow_floor(self, start_s: float, floor_db: float, ledger: Ledger) -> None:
        usual_db, raised = floor_db if self.floor_db is None else self.floor_db, self._matching(FLOOR)
        step_db = floor_db - usual_db
        if not (step_db < _RISE_DB / 2 if raised else abs(step_db) >= _RISE_DB):
            self.moved = []
            self.floor_db = usual_db + (0 if raised else step_db / min(self.readings + 1, 360))
            if raised and step_db > raised["loss_db"]:
                raised["loss_db"], raised["level_db"] = round(step_db, 1), floor_db
            return
        self.moved.append([start_s, floor_db])
        if len(self.moved) < _READINGS:
            return
        since_s, self.moved = self.moved[0][0], []
        if raised:
            self._end(raised, max(since_s, raised["since_s"]), ledger)
        elif step_db > 0:
            self._begin(since_s, FLOOR, floor_db, round(step_db, 1), False)
        else:  # what was taken for usual was raised all along
            figures = {
                "source": FLOOR,
                "level_db": round(usual_db, 1),
                "loss_db": round(-step_db, 1),
                "was_there": True,
            }
            ledger.episodes.append(Episode("interferer", self.first_s or 0.0, since_s, None, figures))
            self.floor_db, self.first_s = floor_db, since_s

    def read(self, time_s: float, values: Fields, ledger: Ledger) -> None:
        start_s = time_s - values["interval_s"]
        if values["floor_db"] is None:
            return
        if values["unit"] != self.unit or self.first_s is None:
            self.unit, self.floor_db, self.first_s = values["unit"], None, start_s
        self.coupler_loss_db = values.get("coupler_loss_db", 0.0)
        if "sources" in values:
            self._follow_sources(start_s, values, ledger)
        self._follow_floor(start_s, values["floor_db"], ledger)
        self.readings += 1


class Condition:
    def __init__(self, ledger: Ledger, saved: Fields | None = None) -> None:
        self._ledger = ledger
        self.hearing = Hearing(**saved["hearing"]) if saved else Hearing()
        self.noise = Noise(**saved["noise"]) if saved else Noise()

    def save(self) -> Fields:
        return {"hearing": asdict(self.hearing), "noise": asdict(self.noise)}

    def take_metrics(self, time_s: float, values: Fields) -> None:
        seconds = values["interval_s"]
        interval = self._ledger.line_at(time_s - seconds / 2)
        counts, covered_s = interval.counts, seconds * values["covered"]
        counts[LineCount.metered_s] += seconds
        counts[LineCount.covered_s] += covered_s
        counts[LineCount.busy_s] += covered_s * (values["occupancy"] or 0)
        counts[LineCount.good] += values["good"]
        counts[LineCount.failed] += values["failed"]
        if values["floor_db"] is not None:
            counts[LineCount.noise_s] += seconds
            counts[LineCount.floor_sum] += seconds * values["floor_db"]
            counts[LineCount.loss_sum] += seconds * values.get("loss_db", 0)
        if "spectrum" in values:
            interval.add_spectrum(values["spectrum"])
        self.hearing.hear_metrics(time_s, values, self._ledger)
        self.noise.read(time_s, values, self._ledger)

    def open_episodes(self, time_s: float) -> list[Episode]:
        quiet = self.hearing.quiet_until(time_s)
        return [
            *([quiet._replace(until_s=None)] if quiet else ()),
            *(Noise.episode(one, None) for one in self.noise.present),
        ]
