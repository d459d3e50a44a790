"""Joins a message's segments and fragments, and reads it up to DLMS. With the owner's keys, it deciphers on the way."""

from typing import TYPE_CHECKING, NamedTuple

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.dlms.conversation import Conversations
from gridsniff.dsp.g3.mac import contents, lowpan
from gridsniff.dsp.g3.mac.frames import BROADCAST, COORDINATOR, SEGMENT, Dissection
from gridsniff.dsp.keys import Keyring, Undeciphered
from gridsniff.dsp.stream import Fields

if TYPE_CHECKING:
    from gridsniff.dsp.g3.mac.security import Security

_MOST_OPEN = 64
LBP_DATA = 12  # from the escape code to what follows the EUI-64
_METER_PORTS = (61616, 4059)


class Message(NamedTuple):
    header: bytes  # of its first segment, from the frame control on
    security: Fields | None
    payload: bytes
    segments: int


class Content(NamedTuple):
    plain: bytes  # the whole message
    start: int  # after the headers of the mesh
    data_at: int | None = None  # of a datagram's payload, or of a later fragment's
    checksum_at: int | None = None


class Segments:
    def __init__(self) -> None:
        self._open: BoundedDict[tuple[object, ...], list[Message]] = BoundedDict(_MOST_OPEN)

    def add(self, mpdu: bytes, frame: Dissection) -> Message | None:
        """The message, once its last segment has come. A repeat takes the place of its first copy."""
        mac = frame.mac
        count, key = mac["segment"]["count"], (mac["pan"], mac["source"], mac["destination"], mac["sequence"])
        if "reason" in mac or len(parts := self._open.pop(key, [])) < count:
            return None
        parts[count:] = [Message(mpdu[SEGMENT.size : frame.start], mac.get("security"), frame.payload, 1)]
        if not mac["segment"]["last"]:
            self._open[key] = parts
            return None
        return parts[0]._replace(payload=b"".join(part.payload for part in parts), segments=len(parts))


class Messages:
    def __init__(self, keyring: Keyring | None = None) -> None:
        self._segments, self._dlms = Segments(), Conversations(keyring)
        self._security: Security | None = None
        if keyring:
            from gridsniff.dsp.g3.mac import security  # the service never loads the ciphers

            self._security = security.Security(keyring)
        self._fragments: BoundedDict[tuple[object, ...], tuple[Fields, dict[int, bytes]]] = BoundedDict(_MOST_OPEN)

    def follow(self, mpdu: bytes, frame: Dissection, mac: Fields, time_s: float) -> Content | None:
        """Adds to `mac` what the frame completes, and returns that if it is plain."""
        if not (message := self._segments.add(mpdu, frame)):
            return None
        mac["message"], plain = {"length": len(message.payload), "segments": message.segments}, message.payload
        if mac["encrypted"]:
            if not (self._security and message.security):
                return None
            opened = self._security.open_frame(mac, message.security, message.header, plain)
            if isinstance(opened, Undeciphered):
                mac["undeciphered"] = opened.value
                return None
            plain, mac["verified"] = opened, True
        found, start = contents.read(mac["type"], plain)
        mac |= found
        if "lbp" in mac and self._security:
            self._security.follow_join(mac["lbp"], plain[start + LBP_DATA :])
            if address := mac["lbp"].get("parameters", {}).get("short_address"):
                eui = bytes.fromhex(mac["lbp"]["eui64"])
                self._dlms.identify((mac["pan"], address), "eui", eui.hex())
                self._dlms.identify((mac["pan"], address), "eui reversed", eui[::-1].hex())
        if mac.get("content") in ("ipv6", "fragment") and mac["pan"] and "reason" not in mac:
            try:
                return self._read_datagram(mac, plain, start, time_s)
            except Malformed as fault:
                mac["message"]["reason"] = str(fault)
        return Content(plain, start)

    def _read_datagram(self, mac: Fields, plain: bytes, start: int, time_s: float) -> Content:
        mesh, cursor = mac.get("mesh"), Cursor(plain, start)
        origin, final = (
            (mesh["origin"], mesh["final"]) if mesh else (mac["source"] or BROADCAST, mac["destination"] or BROADCAST)
        )
        headers = (
            lowpan.read_headers(cursor, mac["pan"], origin, final)
            if mac["content"] == "ipv6"
            else lowpan.Headers({}, 0, None)
        )
        fields, payload = headers.fields, cursor.rest
        if fragment := mac.get("fragment"):  # offsets count the headers at their full size
            key = mac["pan"], mac["source"], origin, final, fragment["tag"], fragment["size"]
            fields, pieces = self._fragments.use(key, lambda: ({}, {}))
            fields |= headers.fields
            pieces[fragment["offset"] + headers.size] = payload
            payload, place = b"", min(pieces)
            while pieces.get(place + len(payload)):
                payload += pieces[place + len(payload)]
            if not fields or place + len(payload) != fragment["size"]:
                mac |= headers.fields
                return Content(plain, start, cursor.place)
            del self._fragments[key]
        mac |= fields
        if "udp" in fields and (unwrapped := lowpan.unwrap(payload)):
            wrapper, apdu = unwrapped
            is_down = origin == COORDINATOR or (
                final != COORDINATOR and fields["udp"]["destination_port"] in _METER_PORTS
            )
            meter, client = (
                (mac["pan"], final if is_down else origin),
                wrapper["source_port" if is_down else "destination_port"],
            )
            mac["message"]["wrapper"] = wrapper
            if dlms := self._dlms.read(apdu, meter, client, is_down, time_s):
                mac["message"]["dlms"] = dlms
        return Content(plain, start, cursor.place, None if fragment else headers.checksum_at)
