"""What a line gives away to anyone who listens. It notes each kind once an hour, with the registrations concerned.

Under one key, a counter must never serve two messages. A retransmission or a relayed copy has the same bytes, and may come
a little out of order, so neither counts.
"""

from gridsniff.daemon.history.directory import Directory, Station
from gridsniff.daemon.history.model import Episode
from gridsniff.daemon.signals.observation import BASE, Observation
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.stream import Fields

_REORDERED_S, _REORDERED_BY = 30.0, 4
_REMEMBERED = 4  # counters of each sender
_MOST_SENDERS, _MOST_SUBNETS, _MOST_EXAMPLES = 8192, 64, 4
_MAC_FRAME_S, _SEQUENCE, _SAME_CLOCK, _CLOCK_LOST_S = 276 * 2.24e-3, 32, 0.3, 60.0
_TURNS = 8  # between two clocks or two counters, which one restart cannot explain


class Exposure:
    def __init__(self, directory: Directory, saved: Fields | None = None) -> None:
        saved = saved or {}
        self._directory = directory
        self._open: dict[str, Fields] = saved.get("open", {})
        self._counters: BoundedDict[str, list[list[float]]] = BoundedDict(_MOST_SENDERS, saved.get("counters", ()))
        self._tracks: BoundedDict[str, list[list[float]]] = BoundedDict(_MOST_SUBNETS, saved.get("tracks", ()))

    def save(self) -> Fields:
        return {"open": self._open, "counters": list(self._counters.items()), "tracks": list(self._tracks.items())}

    def _note(self, what: str, seen: Observation, station: Station | None, example: str | None = None) -> None:
        own = self._open.setdefault(what, {"since_s": seen.time_s, "count": 0, "registrations": [], "examples": []})
        own["until_s"], own["count"] = seen.time_s, own["count"] + 1
        if station and station.registration.is_meter and station.registration.id not in own["registrations"]:
            own["registrations"].append(station.registration.id)
        if (
            example
            and example not in own["examples"]
            and (len(own["examples"]) < _MOST_EXAMPLES or "disconnection" in example)
        ):
            own["examples"].append(example)

    def take_episodes(self) -> list[Episode]:
        noted, self._open = self._open, {}
        return [
            Episode("security", own.pop("since_s"), own.pop("until_s"), None, own | {"what": what})
            for what, own in noted.items()
        ]

    def _takes_turns(self, key: str, time_s: float, value: float, reach: float, modulus: float) -> bool:
        """Whether values keep alternating between two tracks. Each track is its last value, its time, and the turns so far."""
        tracks = [
            one
            for one in self._tracks.get(key, ())
            if time_s - one[1] < _CLOCK_LOST_S * (1 if modulus == _SEQUENCE else 60)
        ]
        own = next((one for one in tracks if abs((value - one[0] + modulus / 2) % modulus - modulus / 2) < reach), None)
        turns = 0 if own is None else tracks[0][2] + (own is not tracks[0])
        self._tracks[key] = [[value, time_s, turns], *(one for one in tracks if one is not own)][:2]
        return turns >= _TURNS and own is not tracks[0]

    def hear_beacon(self, seen: Observation) -> None:
        """A base node numbers its frames by its own clock, so two of them show two clocks."""
        clock, key = seen.time_s / _MAC_FRAME_S - seen.values["seq"], f"{seen.subnet} {seen.values.get('slot', 0)}"
        if self._takes_turns(key, seen.time_s, clock % _SEQUENCE, _SAME_CLOCK, _SEQUENCE):
            self._note(
                "duplicate_base_node",
                seen,
                None,
                f"Beacons of subnet {seen.values['name']} come by two clocks in turn.",
            )

    def _count(
        self, sender: str, counter: int, mark: int, seen: Observation, station: Station | None, layer: str
    ) -> None:
        time_s, recent = seen.time_s, self._counters.use(sender, list)  # the highest comes last
        if same := next((one for one in recent if one[0] == counter), None):
            if same[1] == mark:
                return
            self._note("counter_reused", seen, station, f"{layer} counter {counter} served two different messages.")
        elif recent and counter < (highest := recent[-1])[0]:
            if time_s - highest[2] < _REORDERED_S and highest[0] - counter <= _REORDERED_BY:
                return
            self._note("counter_reused", seen, station, f"{layer} counter ran back from {highest[0]:.0f} to {counter}.")
        recent[:] = [*(one for one in recent[1 - _REMEMBERED :] if one[0] < counter), [counter, mark, time_s]]

    def _hear_mac_counter(self, seen: Observation) -> None:
        key_index, counter, sequence, address = seen.values["mac_counter"]
        station, key = self._directory.at.get((seen.subnet, address)), f"{seen.subnet} {address} {key_index}"
        if address == BASE and self._takes_turns(key, seen.time_s, counter, 1000, 1 << 32):
            self._note(
                "duplicate_base_node",
                seen,
                None,
                f"The coordinator of PAN {seen.subnet} uses two frame counters in turn.",
            )
        self._count(
            f"{key} {station.registration.id if station else ''}", counter, sequence, seen, station, "A MAC frame"
        )

    def hear(self, seen: Observation, station: Station | None) -> None:
        values = seen.values
        if "mac_counter" in values:
            self._hear_mac_counter(seen)
        is_up = values["origin"] != BASE if "origin" in values else "up" in values
        if "origin" in values:  # in a mesh, it concerns the far end, and not this hop's
            station = self._directory.at.get((seen.subnet, values["origin" if is_up else "final"]))
        if "exposes" in values:
            self._note(values["exposes"], seen, station, values.get("command"))
        if station and "counter" in values:
            scope, counter, mark = values["counter"]
            sender = f"{station.registration.id} {is_up} {scope}"
            # Each association has a dedicated key of its own, and the sniffer may have missed its start.
            if scope.startswith("dedicated") and (read := station.reads.present):
                recent = self._counters.get(sender)
                if recent and (
                    recent[-1][2] < read.start_s or not read.is_associated or seen.time_s - recent[-1][2] > _REORDERED_S
                ):
                    recent.clear()
            self._count(sender, counter, mark, seen, station, "A DLMS invocation")
