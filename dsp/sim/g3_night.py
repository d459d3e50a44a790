"""A G3 coordinator that admits and reads its meters through a night.

There are no keep-alives. Each hop is acknowledged and tried up to five times, and data is ciphered, so a refusal does not show.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.sim.g3_traffic import Transmission
from gridsniff.dsp.sim.night import Frame, Heard, Night, Process, Scenario, Station

SCHEME = SCHEMES["dqpsk"]
_TRIES = 5
_READ_EVERY = 3  # periods
_JOINING, _ACCEPTED = b"\x40\x02\x10\x00", b"\x40\x02\x90\x00"
_ROUTE_LIFE_S = 6 * 3600.0
_REQUEST_BYTES, _REPLY_BYTES, _PROFILE_BYTES = 32, 40, 150


@dataclass
class _Membership:
    pan: str
    path: list[Station]
    address: str
    restarts: int
    has_left: bool = False


class G3Night:
    def __init__(self, scenario: Scenario) -> None:
        if any(cause == "read_refused" for cause, _ in scenario.faults):
            raise InputError(
                "the simulated G3 network ciphers its data, so read_refused would not show; plant it in PRIME"
            )
        self.night, self._present = Night(scenario, 8), dict[Station, _Membership]()
        self._numbers, self._addresses = count(), count(1)

    def _address(self, station: Station) -> str:
        return self._present[station].address if station in self._present else frames.COORDINATOR

    def _is_there(self, station: Station) -> bool:
        one = self._present.get(station)
        is_void = one is not None and (
            one.has_left or (one.restarts != self.night.restarts() and one.path[0] is self.night.base)
        )
        return not is_void and self.night.is_up(station)

    def _hop(self, body: bytes, sender: Station, receiver: Station, child: Station, is_there: bool) -> Process[bool]:
        sent, has_arrived = Transmission.of(body, SCHEME), False
        for _ in range(_TRIES):
            yield Frame(sent.mpdu, sender, sent.end_s)
            if is_there and self.night.gets_through(child):
                reply, has_arrived = sent.reply(), True
                yield Frame(reply.mpdu, receiver, reply.end_s)
                if self.night.gets_through(child):
                    break
        return has_arrived

    def _send(self, one: _Membership, downlink: bool, size: int) -> Process[bool]:
        hops = list(zip(one.path, one.path[1:], strict=False))
        for parent, child in hops if downlink else reversed(hops):
            sender, receiver, number = *((parent, child) if downlink else (child, parent)), next(self._numbers)
            ends = self._address(sender), self._address(receiver)
            body = frames.build("data", one.pan, *ends, number, self.night.random.randbytes(size), number)
            if not (yield from self._hop(body, sender, receiver, child, self._is_there(receiver))):
                return False
        return True

    def _join(self, one: _Membership) -> Process[None]:
        meter, agent = one.path[-1], one.path[-2]
        ends, eui = (meter.eui.hex(), self._address(agent)), meter.eui[::-1]
        yield from self._hop(
            frames.build("data", one.pan, *ends, next(self._numbers), _JOINING + eui), meter, agent, meter, True
        )
        accepted = frames.build("data", one.pan, ends[1], ends[0], next(self._numbers), _ACCEPTED + eui)
        yield from self._hop(accepted, agent, meter, meter, True)
        self._present[meter] = one
        yield from self._send(one, False, 12)  # it looks for its route
        yield from self._send(one, True, 12)

    def _live(self, meter: Station) -> Process[None]:
        night, base, is_formed = self.night, self.night.base, self.night.scenario.is_formed
        while True:
            if not is_formed:
                yield night.period_s * night.random.uniform(0.05, 1.5)
            path = meter.path if base is night.base else [base, meter]
            if night.is_up(meter) and all(
                self._is_there(one) and (one is base or one in self._present) for one in path[:-1]
            ):
                one = _Membership(
                    base.eui[1:3].hex(), path, f"{next(self._addresses) % 0x7FFF + 1:04x}", night.restarts()
                )
                meter.addresses.append((one.pan, one.address))
                if is_formed:
                    self._present[meter] = one
                else:
                    yield from self._join(one)
                leaves_s = night.next_move_s(meter)
                while night.now_s < leaves_s and (one.restarts == night.restarts() or base is night.neighbour):
                    yield night.period_s
                one.has_left = True
                if night.has(meter, "crosstalk"):
                    base = night.neighbour if base is night.base else night.base
            is_formed = False

    def _read(self, meter: Station, reply_bytes: int = _REPLY_BYTES) -> Process[None]:
        night, one = self.night, self._present.get(meter)
        is_known = (
            one and (one.restarts == night.restarts() or one.path[0] is night.neighbour) and night.is_up(one.path[0])
        )
        if one and is_known and not night.has(meter, "not_asked"):
            has_arrived = yield from self._send(one, True, _REQUEST_BYTES)
            if has_arrived and not night.has(meter, "not_answering"):
                yield from self._send(one, False, reply_bytes)

    def _renew_route(self, meter: Station) -> Process[None]:
        """Routes expire, so even a meter that nobody reads is heard now and then."""
        yield self.night.random.uniform(0, min(_ROUTE_LIFE_S, self.night.scenario.seconds / 2))
        if (one := self._present.get(meter)) and self._is_there(meter):
            yield from self._send(one, False, 12)

    def _congest(self) -> Process[None]:
        night = self.night
        sound = [meter for meter in night.meters if meter.fault is None]
        while sound:
            if night.line_has("congestion"):
                yield from self._read(night.random.choice(sound), _PROFILE_BYTES)
            yield 0.01 if night.line_has("congestion") else night.period_s / 4

    def frames(self) -> Iterator[Heard]:
        night = self.night
        processes = [self._live(meter) for meter in night.meters]
        processes += [night.every(_READ_EVERY * night.period_s, partial(self._read, meter)) for meter in night.meters]
        processes += [self._renew_route(meter) for meter in night.meters]
        return night.run(processes + [self._congest() for fault in night.faults * 4 if fault.cause == "congestion"])
