"""The APDUs that open and close an association. A password, a challenge or a dedicated key never enters the fields.

AARQ 60, AARE 61, RLRQ 62, RLRE 63:  tag | length | BER elements, the last of which holds an initiate APDU
"""

from dataclasses import dataclass

from gridsniff.dsp.bitfields import Cursor
from gridsniff.dsp.dlms import names
from gridsniff.dsp.dlms.axdr import read_octets
from gridsniff.dsp.stream import Fields

AARQ, AARE, RLRQ, RLRE = range(0x60, 0x64)
_CONTEXT, _RESULT, _DIAGNOSTIC, _USER_INFORMATION, _RELEASE_REASON = 0xA1, 0xA2, 0xA3, 0xBE, 0x80
_TITLE, _MECHANISM, _SECRET = {AARQ: 0xA6, AARE: 0xA4}, {AARQ: 0x8B, AARE: 0x89}, {AARQ: 0xAC, AARE: 0xAA}


@dataclass(slots=True)
class Secrets:
    """What an association tells that is needed later, and must not be shown."""

    authentication: bytes = b""  # a password or a challenge
    dedicated_key: bytes | None = None
    initiate: bytes = b""


def _inner(value: bytes) -> bytes:
    return read_octets(Cursor(value, 1))


def read_association(tag: int, cursor: Cursor, fields: Fields, secrets: Secrets) -> None:
    body, elements = Cursor(read_octets(cursor)), dict[int, bytes]()
    while body.left:
        number = body.byte()
        elements[number] = value = read_octets(body)
        if tag == AARE and number == _RESULT and value:  # at once, in case the rest is cut
            fields["result"] = names.ASSOCIATION_RESULTS.get(value[-1], "rejected")
    if tag in (RLRQ, RLRE):
        if reason := elements.get(_RELEASE_REASON):
            fields["release_reason"] = {0: "normal", 1: "urgent" if tag == RLRQ else "not-finished"}.get(
                reason[-1], "other"
            )
    else:
        if context := elements.get(_CONTEXT):
            fields["context"] = names.CONTEXTS.get(context[-1], "other")
        fields["mechanism"] = names.MECHANISMS.get((elements.get(_MECHANISM[tag]) or b"\0")[-1], "other")
        if _TITLE[tag] in elements:
            fields["system_title"] = _inner(elements[_TITLE[tag]]).hex()
        if _SECRET[tag] in elements:
            secrets.authentication = _inner(elements[_SECRET[tag]])
        if tag == AARQ and fields["mechanism"] == "low" and secrets.authentication:
            fields["has_password"] = True
        if tag == AARE and (why := elements.get(_DIAGNOSTIC)) and why[-1]:
            known = names.USER_DIAGNOSTICS if why[0] == 0xA1 else names.PROVIDER_DIAGNOSTICS
            fields["diagnostic"] = known.get(why[-1], f"diagnostic-{why[-1]}")
    if _USER_INFORMATION in elements:
        secrets.initiate = _inner(elements[_USER_INFORMATION])


def read_initiate(tag: int, cursor: Cursor, fields: Fields, secrets: Secrets) -> None:
    is_request = tag == 0x01
    if is_request:
        secrets.dedicated_key = read_octets(cursor) if cursor.byte() else None
        fields["has_dedicated_key"] = secrets.dedicated_key is not None
    for _ in range(1 + is_request):  # optional: whether a response is allowed, and the quality of service
        cursor.take(bool(cursor.byte()))
    fields["dlms_version"] = cursor.byte()
    cursor.take(2 if cursor.rest[:2] == b"\x5f\x1f" else 1)
    fields["conformance"] = read_octets(cursor)[1:].hex()
    fields["max_pdu_bytes"] = int.from_bytes(cursor.take(2))
    cursor.take(0 if is_request else 2)
