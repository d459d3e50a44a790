"""Reads a line's G3 frame records again, with the owner's keys."""

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.dlms.blanking import blank_secrets
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.messages import LBP_DATA, Content, Messages
from gridsniff.dsp.g3.mac.security import blank_group_keys
from gridsniff.dsp.keys import Keyring
from gridsniff.dsp.stream import Fields


def _word_sum(data: bytes) -> int:
    """The sum of its 16-bit words, in ones' complement."""
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


class Decipherer:
    def __init__(self, keyring: Keyring) -> None:
        self._messages = Messages(keyring)
        self._earlier: BoundedDict[tuple[object, ...], bytes] = BoundedDict(256)  # the end of a message so far

    def _blanked_piece(self, data: bytes, whole: tuple[object, ...], place: int, next_place: int) -> bytes:
        """A password may lie across two segments or fragments."""
        before = self._earlier.get((*whole, place), b"") if place else b""
        self._earlier[*whole, next_place] = (before + data)[-512:]
        return blank_secrets(data, before)

    def _blanked(self, content: Content, mac: Fields) -> bytes:
        plain, start = content.plain, content.start
        if "lbp" in mac:
            return plain[: start + LBP_DATA] + blank_group_keys(plain[start + LBP_DATA :])
        if content.data_at is None:
            return blank_secrets(plain)
        head, data = bytearray(plain[: content.data_at]), plain[content.data_at :]
        if fragment := mac.get("fragment"):
            whole, end = ("fragments", mac["source"], fragment["tag"]), (fragment["offset"] or 48) + len(data)
            return bytes(head) + self._blanked_piece(data, whole, fragment["offset"], end)
        if (blanked := blank_secrets(data)) != data and (at := content.checksum_at) is not None:
            checksum = (int.from_bytes(head[at : at + 2]) + _word_sum(data) - _word_sum(blanked)) % 0xFFFF
            head[at : at + 2] = (checksum or 0xFFFF).to_bytes(2)
        return bytes(head) + blanked

    def take(self, record: Fields, clock_s: float) -> Fields:
        mpdu = bytes.fromhex(record["mpdu"])
        if not frames.passes(mpdu) or not (frame := frames.dissect(mpdu)):
            return record | {"mpdu": blank_secrets(mpdu).hex()}
        mac: Fields = frame.mac | {name: (record.get("mac") or {}).get(name) for name in ("subnet", "sender")}
        changes: Fields = {}
        content = self._messages.follow(mpdu, frame, mac, clock_s)
        plain, count = self._blanked(content, mac) if content else None, mac["segment"]["count"]
        if mac["encrypted"]:
            changes = {} if plain is None else {"plaintext": plain.hex()}
        else:
            whole = "segments", mac["source"], mac["sequence"]
            own = plain if plain and not count else self._blanked_piece(frame.payload, whole, count, count + 1)
            own = plain[-len(own) :] if plain and own else own
            if own != frame.payload:
                body = mpdu[: frame.start] + own + mpdu[frame.start + len(own) : -frames.FCS_BYTES]
                changes = {"mpdu": frames.with_fcs(body).hex(), "blanked": True}
        return record | {"mac": mac} | changes

    @staticmethod
    def parts(record: Fields) -> list[Fields]:
        """Those that may say how deciphering went."""
        mac = record.get("mac") or {}
        return list(filter(None, (mac, mac.get("lbp"), mac.get("message", {}).get("dlms"))))
