"""One MAC frame, with no memory of others. Its numbers are little-endian, but for the segment control.

segment control 3 | frame control 2 | sequence 1 | addresses | security, in a first segment | payload | zeros | FCS 2
"""

from binascii import crc_hqx
from typing import NamedTuple

from gridsniff.dsp.bitfields import Cursor, Layout, Malformed
from gridsniff.dsp.stream import Fields

SEGMENT = Layout("_ 4, tmr 1, cc 1, cap 1, last 1, count 6, length 10")
TYPES = ("beacon", "data", "ack_frame", "command")
BROADCAST, COORDINATOR = "ffff", "0000"
FCS_BYTES = 2
_ADDRESS_BYTES = {0: 0, 2: 2, 3: 8}
_KEY_ID_BYTES = (0, 1, 5, 9)


class Dissection(NamedTuple):
    mac: Fields
    payload: bytes
    start: int  # of the payload


def with_fcs(body: bytes) -> bytes:
    return body + crc_hqx(body, 0).to_bytes(FCS_BYTES, "little")


def passes(mpdu: bytes) -> bool:
    """Zeros would, so a frame must have something in it too."""
    return len(mpdu) > SEGMENT.size + FCS_BYTES and any(mpdu) and with_fcs(mpdu[:-FCS_BYTES]) == mpdu


def _addresses(cursor: Cursor, control: int) -> Fields:
    to_bytes, from_bytes = _ADDRESS_BYTES.get(control >> 10 & 3), _ADDRESS_BYTES.get(control >> 14)
    if to_bytes is None or from_bytes is None:
        raise Malformed("an addressing mode is reserved")
    pan = cursor.take(2 if to_bytes else 0)[::-1].hex()
    destination = cursor.take(to_bytes)[::-1].hex()
    own_pan = cursor.take(2 if from_bytes and not (control & 64 and to_bytes) else 0)[::-1].hex()
    found = {"pan": own_pan if own_pan and pan in ("", BROADCAST) else pan or None, "destination": destination or None}
    return found | {"source": cursor.take(from_bytes)[::-1].hex() or None}


def dissect(mpdu: bytes) -> Dissection | None:
    """None if the bytes have no MAC header."""
    cursor = Cursor(mpdu[:-FCS_BYTES])
    try:
        segment, control = SEGMENT.read(cursor.take(SEGMENT.size)), cursor.number(2)
        if control & 4:
            return None
        mac = {
            "type": TYPES[control & 3],
            "sequence": cursor.number(1),
            **_addresses(cursor, control),
            "segment": segment,
        }
        mac |= {"ack_request": bool(control & 32), "encrypted": bool(control & 8)}
        if mac["encrypted"] and not segment["count"]:
            how, counter = cursor.number(1), cursor.number(4)
            key = cursor.take(_KEY_ID_BYTES[how >> 3 & 3])
            mac["security"] = {"level": how & 7, "counter": counter, "key_index": key[-1] if key else None}
    except Malformed:
        return None
    payload, padding = cursor.rest[: segment["length"]], cursor.rest[segment["length"] :]
    mac["padding_bytes"] = len(padding)
    if len(payload) < segment["length"] or any(padding):
        mac["reason"] = "the segment's length does not fit the frame" if not padding else "the padding is not zeros"
    return Dissection(mac, payload, cursor.place)


def build(
    kind: str,
    pan: str,
    source: str,
    destination: str,
    sequence: int,
    payload: bytes,
    counter: int | None = None,
    segment: tuple[int, bool] = (0, True),
) -> bytes:
    """Without padding or FCS. With a `counter` it is marked as secured. `segment` is its count, and whether it is the last."""
    modes = {0: 0, 4: 2, 16: 3}
    wants_ack = destination not in ("", BROADCAST)
    control = TYPES.index(kind) | (counter is not None) << 3 | wants_ack << 5 | bool(source and destination) << 6
    control |= modes[len(destination)] << 10 | modes[len(source)] << 14
    security = b"" if counter is None or segment[0] else b"\x0d" + counter.to_bytes(4, "little") + b"\0"
    addresses = b"".join(bytes.fromhex(address)[::-1] for address in (pan, destination, source))
    head = SEGMENT.pack(count=segment[0], last=segment[1], length=len(payload))
    return head + control.to_bytes(2, "little") + bytes((sequence % 256,)) + addresses + security + payload
