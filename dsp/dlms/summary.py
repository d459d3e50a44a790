"""Summarises a DLMS/COSEM APDU: its service, its result and, for a plain request, what it addresses. Values are never read."""

from gridsniff.dsp.dlms.results import result_of
from gridsniff.dsp.stream import Fields

_PLAIN = {
    0x01: "initiate-request",
    0x05: "read-request",
    0x06: "write-request",
    0x08: "initiate-response",
    0x0C: "read-response",
    0x0D: "write-response",
    0x0E: "confirmed-service-error",
    0x0F: "data-notification",
    0x16: "unconfirmed-write-request",
    0x18: "information-report-request",
    0x60: "aarq",
    0x61: "aare",
    0x62: "rlrq",
    0x63: "rlre",
    0xC0: "get-request",
    0xC1: "set-request",
    0xC2: "event-notification-request",
    0xC3: "action-request",
    0xC4: "get-response",
    0xC5: "set-response",
    0xC7: "action-response",
    0xD8: "exception-response",
    0xD9: "access-request",
    0xDA: "access-response",
    0xDF: "general-signing",
    0xE0: "general-block-transfer",
}
_CIPHERED = {
    0xDB: "general-glo-ciphering",
    0xDC: "general-ded-ciphering",
    0xDD: "general-ciphering",
    **{tag + 0x20: "glo-" + _PLAIN[tag] for tag in (0x01, 0x05, 0x06, 0x08, 0x0C, 0x0D)},
    **{tag + 0x08: "glo-" + name for tag, name in _PLAIN.items() if 0xC0 <= tag <= 0xC7},
    **{tag + 0x10: "ded-" + name for tag, name in _PLAIN.items() if 0xC0 <= tag <= 0xC7},
}
_WITH_FIRST_BLOCK = {0xC1: 2, 0xC3: 4}
_WITH_LIST = {0xC0: 3, 0xC1: 4, 0xC3: 3}
_NORMAL = 1
_DESCRIPTOR_BYTES = 9


def _descriptor(data: bytes, member: str) -> Fields:
    obis = "{}-{}:{}.{}.{}.{}".format(*data[2:8])
    return {"class_id": int.from_bytes(data[:2]), "obis": obis, member: int.from_bytes(data[8:9], signed=True)}


def _listed(apdu: bytes, member: str) -> list[Fields]:
    objects: list[Fields] = []
    rest, has_selector = apdu[4:], member == "attribute"
    while len(objects) < apdu[3] < 0x80 and len(rest) >= _DESCRIPTOR_BYTES + has_selector:
        objects.append(_descriptor(rest, member))
        if has_selector and rest[_DESCRIPTOR_BYTES]:
            break  # a selector of any length follows
        rest = rest[_DESCRIPTOR_BYTES + has_selector :]
    return objects


def summarise(apdu: bytes) -> Fields | None:
    """None if the first byte is no DLMS tag."""
    tag = apdu[0] if apdu else -1
    if tag in _CIPHERED:
        return {"service": _CIPHERED[tag], "ciphered": True}
    if tag not in _PLAIN:
        return None
    summary: Fields = {"service": _PLAIN[tag], "ciphered": False}
    if result := result_of(apdu):
        summary["result"] = result
    if tag in _WITH_LIST and len(apdu) >= 3 + _DESCRIPTOR_BYTES:
        member = "method" if tag == 0xC3 else "attribute"
        if apdu[1] in (_NORMAL, _WITH_FIRST_BLOCK.get(tag)):
            summary.update(_descriptor(apdu[3:], member))
        elif apdu[1] == _WITH_LIST[tag]:
            summary["objects"] = _listed(apdu, member)
    return summary
