"""Reads a line's PRIME frame records again, with the owner's keys."""

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.coding.crc import crc32
from gridsniff.dsp.dlms.blanking import blank_secrets
from gridsniff.dsp.keys import Keyring
from gridsniff.dsp.prime.mac.connections import Connections
from gridsniff.dsp.prime.mac.dissect import Packet, dissect_generic
from gridsniff.dsp.prime.mac.integrity import Key, is_generic
from gridsniff.dsp.prime.mac.layouts import CRC_BYTES
from gridsniff.dsp.stream import Fields


class Decipherer:
    def __init__(self, keyring: Keyring) -> None:
        self._connections = Connections(keyring)
        self._segments: BoundedDict[tuple[object, ...], bytes] = BoundedDict(1024)  # by meter and place in the message

    def _blanked(self, subnet: str, packet: Packet) -> bytes:
        """A password may lie across two segments."""
        fields = packet.fields
        if not (sar := fields.get("sar")) or not sar["length"]:
            return blank_secrets(packet.payload)
        meter, place = (subnet, fields["sid"], fields["lnid"]), sar.get("seq", -1) + 1
        before, data = self._segments.get((*meter, place - 1), b""), packet.payload[-sar["length"] :]
        self._segments[*meter, place] = (before + data)[-512:]
        return packet.payload[: -sar["length"]] + blank_secrets(data, before)

    def take(self, record: Fields, clock_s: float) -> Fields:
        pdu, mac = bytes.fromhex(record["mpdu"]), record.get("mac") or {}
        if record["integrity"] != "ok" or not is_generic(pdu):
            return record | {"mpdu": blank_secrets(pdu).hex()}
        dissection, body = dissect_generic(pdu, mac.get("version")), bytearray(pdu[:-CRC_BYTES])
        self._connections.follow(subnet := str(mac.get("subnet")), dissection, clock_s)
        for packet in dissection.packets if mac.get("direction") == "down" else ():
            body[packet.start : packet.start + len(packet.payload)] = self._blanked(subnet, packet)
        changes: Fields = {"mac": mac | {"packets": dissection.mac["packets"]}}
        if body != pdu[:-CRC_BYTES]:  # with a new CRC, so that the export still reads back
            changes |= {
                "mpdu": (body + crc32(bytes(body), Key.of_pdu(pdu).crc).to_bytes(CRC_BYTES)).hex(),
                "blanked": True,
            }
        return record | changes

    @staticmethod
    def parts(record: Fields) -> list[Fields]:
        """Those that may say how deciphering went."""
        packets = (record.get("mac") or {}).get("packets") or ()
        return [dlms for packet in packets if (dlms := packet.get("message", {}).get("dlms"))]
