"""Turns PDUs, from a receiver or a log, into frame records and events."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gridsniff.dsp.dlms.conversation import NOT_PERSONAL
from gridsniff.dsp.line.stations import ChannelResponse, Moment
from gridsniff.dsp.prime.mac import layouts
from gridsniff.dsp.prime.mac.connections import Connections
from gridsniff.dsp.prime.mac.dissect import Dissection, dissect, dissect_beacon, dissect_generic, fitting_versions
from gridsniff.dsp.prime.mac.integrity import Key, Subnets, Verdict, is_generic
from gridsniff.dsp.prime.mac.topology import Topology
from gridsniff.dsp.stream import Fields, Record
from gridsniff.dsp.text import parse_address

_MAX_HELD = 1024


@dataclass(slots=True)
class HeardPdu:
    pdu: bytes
    offset_s: float
    listened_s: float  # like offset_s, less the time that the source was down
    time_s: float | None
    phy: Fields | None
    quality: Fields
    response: ChannelResponse | None = None  # of its channel; worked out only if it is wanted
    clear: bool = True  # heard with margin to spare
    needs_crc: bool = False  # it is no frame unless its CRC-32 passes
    on_crc_ok: Callable[[], None] | None = None


def _withhold(fields: Fields, pdu: bytes, dissection: Dissection | None) -> None:
    """Cut the PDU before its first application byte, and drop what was read from there on."""
    if fields["integrity"] != "ok" or dissection is None:
        kept: int | None = layouts.GENERIC_HEADER.size
        if dissection and dissection.packets:
            dissection.mac["packets"] = []  # bit errors can pass data off as control fields
    else:
        kept = dissection.header_bytes
    if kept is not None and kept < len(pdu):
        fields.update(mpdu=pdu[:kept].hex(), withheld_bytes=len(pdu) - kept)
    if dissection:
        dissection.mac.pop("raw", None)
        for packet in dissection.packets:
            packet.fields.pop("raw", None)
            if summary := packet.fields.get("message", {}).get("dlms"):
                packet.fields["message"]["dlms"] = {key: summary[key] for key in NOT_PERSONAL if key in summary}


class Analyser:
    def __init__(self, addresses: Iterable[str], headers_only: bool, hold_s: float, silence_s: float | None) -> None:
        """A PDU of an unknown subnet waits up to `hold_s` for one that verifies it; those after it wait too."""
        self.subnets = Subnets(parse_address(address) for address in addresses)
        self.topology = Topology(self.subnets, silence_s)
        self._connections = Connections()
        self._headers_only, self._hold_s = headers_only, hold_s
        self._held: deque[tuple[HeardPdu, bool]] = deque()

    def check(self, pdu: bytes) -> bool | None:
        """For a receiver that tries several readings: eight bits of CRC are too few to choose by."""
        verdict = self.subnets.check(pdu)
        if verdict.integrity == "bad":
            return False
        return True if verdict.key else None

    def hear(self, heard: HeardPdu) -> list[Record]:
        pdu, doubtful = heard.pdu, False
        integrity, key, version, sna = verdict = self.subnets.check(pdu)
        if key and integrity == "ok":
            self.subnets.add(key, sna)
            if not self._held:
                return self._verified(heard, key, version)
        elif integrity == "unchecked" and is_generic(pdu) and fitting_versions(pdu):
            doubtful = not self.subnets.witness(pdu, heard.clear)
        if not doubtful and not self._held:
            return self._records(heard, verdict if integrity != "unchecked" else self.subnets.check(pdu))
        self._held.append((heard, doubtful))
        return self._release(heard.offset_s)

    def advance(self, offset_s: float, listened_s: float) -> list[Record]:
        records = self._release(offset_s)
        if not self._held:
            self.topology.advance(listened_s)
        return records + self._events(offset_s)

    def flush(self) -> list[Record]:
        return self._release(float("inf"))

    def _release(self, offset_s: float) -> list[Record]:
        records = []
        while self._held:
            heard, doubtful = self._held[0]
            verdict = self.subnets.check(heard.pdu)
            waiting = doubtful and verdict.integrity == "unchecked"
            if waiting and offset_s - heard.offset_s < self._hold_s and len(self._held) <= _MAX_HELD:
                break
            self._held.popleft()
            records += self._records(heard, verdict)
        return records

    def _events(self, offset_s: float) -> list[Record]:
        events, self.topology.events = self.topology.events, []
        return [Record("event", offset_s, event) for event in events]

    def _records(self, heard: HeardPdu, verdict: Verdict) -> list[Record]:
        integrity, key, version, _ = verdict
        if key and integrity == "ok":
            return self._verified(heard, key, version)
        if heard.needs_crc:
            failure = {"reason": "header_crc", "duration_s": (heard.phy or {}).get("duration_s")}
            return [Record("failure", heard.offset_s, failure)]
        dissection = dissect(heard.pdu, version or self.topology.version(key))
        if dissection and integrity == "unchecked" and ("reason" in dissection.mac or not dissection.packets):
            dissection = None  # nothing speaks for a MAC PDU
        if dissection:
            mac = dissection.mac
            if mac["type"] == "promotion_needed":
                key = Key.of_address(parse_address(mac["sna"]))
                key = key if key in self.subnets.known else None
            mac.setdefault("sna", self.subnets.known.get(key) if key else None)
            mac["subnet"], mac["sender"] = key.name if key else None, None
        return [self._frame(heard, integrity, dissection), *self._events(heard.offset_s)]

    def _verified(self, heard: HeardPdu, key: Key, version: str | None) -> list[Record]:
        """Only a PDU that passed its CRC-32 may change what is known of the subnet."""
        if heard.on_crc_ok:
            heard.on_crc_ok()
        clock_s, model = self.topology.hear(key, heard.listened_s)
        if version:  # only a beacon's check tells that
            dissection = dissect_beacon(heard.pdu, version)
        else:
            dissection = dissect_generic(heard.pdu, model.version)
            dissection.mac["sna"] = self.subnets.known.get(key)
            self._connections.follow(model.name, dissection, heard.listened_s)
        mac = dissection.mac
        mac["subnet"] = model.name
        sender = model.hear(mac, Moment(clock_s, heard.time_s))
        mac["sender"] = sender.address if sender else None
        if sender:
            sender.sent_frame(heard.quality, heard.response)
        record = self._frame(heard, "ok", dissection)
        return [record, *self._events(heard.offset_s)] if self.topology.events else [record]

    def _frame(self, heard: HeardPdu, integrity: str, dissection: Dissection | None) -> Record:
        mac = dissection.mac if dissection else None
        fields = {
            "phy": heard.phy,
            "mpdu": heard.pdu.hex(),
            "integrity": integrity,
            "mac": mac,
            "quality": heard.quality,
        }
        if self._headers_only:
            _withhold(fields, heard.pdu, dissection)
        return Record("frame", heard.offset_s, fields, None, heard.time_s)
