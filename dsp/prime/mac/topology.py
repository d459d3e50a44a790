"""The models of all subnets heard on one line, their events, and their saved form."""

from dataclasses import asdict
from functools import partial

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.errors import InputError, require_version
from gridsniff.dsp.line.clock import BlindSpells
from gridsniff.dsp.prime.mac.integrity import Key, Subnets
from gridsniff.dsp.prime.mac.stations import Station
from gridsniff.dsp.prime.mac.subnet import Subnet
from gridsniff.dsp.stream import Fields

STATE_VERSION = 1
MAX_MODELS = 8
_CHECK_EVERY_S = 10.0


class Topology:
    def __init__(self, subnets: Subnets, silence_s: float | None) -> None:
        self._subnets, self._silence_s = subnets, silence_s
        self._models: BoundedDict[Key, Subnet] = BoundedDict(MAX_MODELS)
        self._clock_s = self._checked_s = self._restored_s = 0.0
        self._blind_spells = BlindSpells()
        self.events: list[Fields] = []

    def _model(self, key: Key) -> Subnet:
        return self._models.use(
            key, lambda: Subnet(key.name, partial(self._report, key), self._hand_over, self._clock_s)
        )

    def _report(self, key: Key, event: str, details: Fields) -> None:
        self.events.append({"event": event, "subnet": key.name, "sna": self._subnets.known.get(key), **details})

    def _hand_over(self, node: Station) -> None:
        for model in self._models.values():
            model.hand_over(node)

    def version(self, key: Key | None) -> str | None:
        model = self._models.get(key) if key else None
        return model.version if model else None

    def advance(self, listened_s: float) -> float:
        """Returns that time on the clock which runs on across restarts."""
        if (clock_s := self._restored_s + listened_s) > self._clock_s:
            self._clock_s = clock_s
        if self._clock_s - self._checked_s >= _CHECK_EVERY_S and not self._blind_spells.is_blind(self._clock_s):
            self._checked_s, arrived_s = (
                self._clock_s,
                max((model.arrived_s for model in self._models.values()), default=0.0),
            )
            for model in self._models.values():
                model.check_silence(self._clock_s, self._silence_s, arrived_s)
        return clock_s

    def hear(self, key: Key, listened_s: float) -> tuple[float, Subnet]:
        """Like `advance`, for a frame that is heard then. It also gives that frame's subnet."""
        if blind_s := self._blind_spells.hear(self._restored_s + listened_s):
            for station in (one for model in self._models.values() for one in model.stations()):
                station.heard_s += blind_s
                station.beacon_seq = station.keepalive_s = None
        return self.advance(listened_s), self._model(key)

    def margins_db(self) -> list[float]:
        """Of the meters that are heard directly."""
        meters = (one for model in self._models.values() for one in model.stations() if one is not model.base)
        return [one.margin_db for one in meters if one.margin_db is not None and not one.silent]

    def describe(self) -> Fields:
        return {
            "subnets": [
                {
                    "subnet": key.name,
                    "sna": self._subnets.known.get(key),
                    "version": model.version,
                    "nodes": model.describe(self._clock_s),
                }
                for key, model in sorted(self._models.items(), key=lambda item: item[0].name)
            ]
        }

    def clear(self) -> None:
        self._models.clear()

    def save(self) -> Fields:
        subnets = [
            {
                "subnet": key.name,
                "sna": self._subnets.known.get(key),
                "version": model.version,
                "stations": [
                    {name: value for name, value in asdict(station).items() if value is not None}
                    for station in model.stations()
                ],
            }
            for key, model in self._models.items()
        ]
        return {"version": STATE_VERSION, "clock_s": self._clock_s, "subnets": subnets}

    def restore(self, state: Fields) -> None:
        try:
            require_version(state["version"], STATE_VERSION)
            clock_s = float(state["clock_s"])
            saved = [
                (
                    Key.of_name(subnet["subnet"]),
                    subnet["sna"],
                    subnet["version"],
                    [Station(**s) for s in subnet["stations"]],
                )
                for subnet in state["subnets"]
            ]
        except (KeyError, TypeError, ValueError) as fault:
            raise InputError(f"the saved topology cannot be read: {fault}") from fault
        self._clock_s = self._checked_s = self._restored_s = clock_s
        for key, sna, version, stations in saved:
            self._subnets.add(key, sna)
            model = self._model(key)
            model.version = version
            for station in stations:
                # What went by while nobody listened is no loss of the station's.
                station.beacon_seq = station.keepalive_s = None
                model.restore(station)
