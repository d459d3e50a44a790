"""Reads data packets, which takes memory of their connection.

ARQ subheader, if the connection has one | SAR byte | segment;      message: 4-32 header 3 | DLMS APDU
"""

from collections import deque
from dataclasses import dataclass, field

from gridsniff.dsp.bitfields import Malformed
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.dlms.conversation import Conversations
from gridsniff.dsp.keys import Keyring
from gridsniff.dsp.prime.mac import layouts, reassembly
from gridsniff.dsp.prime.mac.dissect import Dissection, Packet
from gridsniff.dsp.prime.mac.subheaders import read_arq
from gridsniff.dsp.stream import Fields

MAX_CONNECTIONS = 8192
MAX_OPEN_STREAMS = 256  # each holds at most 64 segments of 511 bytes
_SEGMENT_NAMES = ("first", "middle", "last", "last")
_IDENTITIES = {"REG": "eui48", "CON": "serial"}
_Address = tuple[str, int, int, int]  # subnet, SID, LNID, LCID


@dataclass(frozen=True)
class _Connection:
    has_arq: bool
    kind: int


@dataclass
class _Stream:
    reassembler: reassembly.Reassembler = field(default_factory=reassembly.Reassembler)
    sent: deque[int] = field(default_factory=lambda: deque(maxlen=32))


def _opens_432(data: bytes) -> bool:
    return len(data) > layouts.LLC_432.size and data[0] >> 6 == reassembly.FIRST and data[1] == layouts.LLC_432_DATA


def _recognise(packet: Packet) -> _Connection | None:
    """A connection that was opened before listening began shows itself by the start of a 4-32 message."""
    if not packet.has_arq and _opens_432(packet.payload):
        return _Connection(False, layouts.CONNECTION_432)
    try:
        if packet.has_arq is not False and _opens_432(read_arq(packet.payload)[1]):
            return _Connection(True, layouts.CONNECTION_432)
    except Malformed:
        pass
    return None


class Connections:
    def __init__(self, keyring: Keyring | None = None) -> None:
        self._dlms = Conversations(keyring)
        self._known: BoundedDict[_Address, _Connection] = BoundedDict(MAX_CONNECTIONS)
        self._streams: BoundedDict[tuple[_Address, str, int | None], _Stream] = BoundedDict(MAX_OPEN_STREAMS)

    def follow(self, subnet: str, dissection: Dissection, now_s: float) -> None:
        """Add `arq`, `sar` and `message` to a verified PDU's data packets."""
        for packet in dissection.packets:
            fields = packet.fields
            if fields["type"] in _IDENTITIES and "fields" in fields:
                self._follow_control((subnet, fields["sid"], fields["lnid"]), fields["type"], fields["fields"])
            elif fields["type"] == "DATA" and packet.payload and "reason" not in fields:
                try:
                    self._read_data(
                        (subnet, fields["sid"], fields["lnid"], fields["lcid"]), packet, dissection.mac, now_s
                    )
                except Malformed as fault:
                    fields["reason"] = f"{fault}; only mpdu has the bytes"

    def _follow_control(self, meter: tuple[str, int, int], name: str, control: Fields) -> None:
        if (kind := _IDENTITIES[name]) in control and meter[2] != layouts.UNREGISTERED_LNID:
            self._dlms.identify(meter, kind, control[kind])
        if name == "CON":
            connection = None if control["n"] else _Connection(bool(control["arq"]), control["type"])
            self._remember((*meter, control["lcid"]), connection)

    def _remember(self, address: _Address, connection: _Connection | None) -> None:
        if connection:
            self._known[address] = connection
        else:
            self._known.pop(address, None)

    def _read_data(self, address: _Address, packet: Packet, mac: Fields, now_s: float) -> None:
        encrypted = packet.fields.get("encrypted")
        connection = self._known.get(address) or (None if encrypted else _recognise(packet))
        self._remember(address, connection)
        has_arq = packet.has_arq if packet.has_arq is not None else connection and connection.has_arq
        if has_arq is None:
            raise Malformed("the connection's set-up was not heard, so it is unknown whether ARQ is on")
        fields, rest, packet_id = packet.fields, packet.payload, None
        if has_arq:
            fields["arq"], rest = read_arq(rest)
            packet_id = fields["arq"]["pktid"]
        if not rest:
            return
        # Packet ids tie together the copies that switches relay; without them each hop stands alone.
        key = (address, mac["direction"], None if has_arq else mac["level"])
        stream = self._streams.use(key, _Stream)
        if has_arq:
            # Encrypting anew gives other bytes, so then the packet id and the length must do.
            mark = hash((mac["level"], packet_id, len(rest) if encrypted else rest))
            fields["arq"]["retransmission"] = mark in stream.sent
            stream.sent.append(mark)
        if encrypted:
            return
        sar = layouts.SAR.read(rest)
        segment = reassembly.Segment(sar["type"], sar["count"], rest[1:])
        fields["sar"] = {"type": _SEGMENT_NAMES[segment.kind], "seq" if segment.kind else "nsegs": segment.number}
        fields["sar"]["length"] = len(segment.data)
        if segments := stream.reassembler.add(segment, packet_id, now_s):
            fields["message"] = self._describe(segments, connection, address, mac["direction"] == "down", now_s)

    def _describe(
        self,
        segments: list[reassembly.Segment],
        connection: _Connection | None,
        address: _Address,
        is_down: bool,
        now_s: float,
    ) -> Fields:
        data = b"".join(segment.data for segment in segments)
        if segments[-1].kind == reassembly.LAST_WITH_CRC:
            data = data[: -layouts.CRC_BYTES]
        message: Fields = {"length": len(data), "segments": len(segments)}
        if connection and connection.kind == layouts.CONNECTION_432 and len(data) >= layouts.LLC_432.size:
            message["llc"] = llc = layouts.LLC_432.read(data)
            client = llc["source_lsap" if is_down else "destination_lsap"]
            if dlms := self._dlms.read(data[layouts.LLC_432.size :], address[:3], client, is_down, now_s):
                message["dlms"] = dlms
        return message
