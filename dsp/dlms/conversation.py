"""Follows DLMS over a whole network: it deciphers, joins blocks, and pairs each response with its request.

The same APDU may be heard once for each hop, so hearing one twice changes nothing.
"""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.dlms import names, services
from gridsniff.dsp.dlms.association import AARE, AARQ
from gridsniff.dsp.dlms.axdr import MAX_BYTES, read_count, read_data
from gridsniff.dsp.dlms.ciphering import Ciphered
from gridsniff.dsp.dlms.deciphering import Association, check_answer, decipher
from gridsniff.dsp.dlms.meanings import Meanings, is_reading, is_secret
from gridsniff.dsp.dlms.services import ACTION, GENERAL_BLOCK, GET, RESPONSE_TO, SET, Apdu, read_plain
from gridsniff.dsp.keys import Keyring, Undeciphered
from gridsniff.dsp.stream import Fields

# What `payload = "headers"` keeps: nothing that tells of a household.
NOT_PERSONAL = ("service", "ciphered", "result", "diagnostic", "mechanism", "has_password", "is_reading", "security")
_MOST_METERS, _MOST_TRANSFERS, _MOST_LISTED = 4096, 32, 64
_ANSWER_S = 60.0
_ADDRESS = ("class_id", "obis", "attribute", "method", "name", "short_name")
_INITIATE = (
    "has_dedicated_key",
    "dlms_version",
    "conformance",
    "max_pdu_bytes",
    "diagnostic",
    "security",
    "undeciphered",
)


@dataclass(slots=True)
class _Dialogue:
    association: Association = field(default_factory=Association)
    request: Fields | None = None  # the last; a meter answers one at a time
    asked_s: float = 0.0
    answer: int | None = None  # the CRC of the response that it has had
    opening: int | None = None  # and of the last AARQ


@dataclass(slots=True)
class _Heard:
    meter: Hashable
    client: int
    dialogue: _Dialogue
    from_client: bool
    time_s: float


def _address(fields: Fields) -> Fields:
    return {name: fields[name] for name in _ADDRESS if name in fields}


def _withhold_secrets(fields: Fields) -> None:
    parts = fields.get("objects", [])
    for place, part in enumerate(parts):
        if is_secret(part):
            part.pop("value", None)
            if isinstance(fields.get("value"), list):
                fields["value"][place : place + 1] = [None]
    if any(map(is_secret, (fields, *parts))):
        fields["secret_withheld"] = True
        if not parts:
            fields.pop("value", None)


class Conversations:
    def __init__(self, keyring: Keyring | None = None) -> None:
        self._keyring, self._meanings = keyring, Meanings()
        self._dialogues: BoundedDict[tuple[Hashable, int], _Dialogue] = BoundedDict(_MOST_METERS)
        self._identities: BoundedDict[Hashable, dict[str, str]] = BoundedDict(_MOST_METERS)
        self._transfers: BoundedDict[tuple[object, ...], list[bytes]] = BoundedDict(_MOST_TRANSFERS)

    def identify(self, meter: Hashable, kind: str, name: str) -> None:
        """`meter` is its address, and `name` its serial or its EUI. Another name there means another meter."""
        if self._identities.use(meter, dict).setdefault(kind, name) != name:
            self._identities[meter] = {kind: name}
            self._meanings.forget(meter)
            for key in [key for key in self._dialogues if key[0] == meter]:
                del self._dialogues[key]

    def read(self, data: bytes, meter: Hashable, client: int, from_client: bool, time_s: float) -> Fields | None:
        """None if the first byte is no DLMS tag."""
        if not data or not (data[0] in names.PLAIN_SERVICES or data[0] in names.CIPHERED_SERVICES):
            return None
        heard = _Heard(meter, client, self._dialogues.use((meter, client), _Dialogue), from_client, time_s)
        return self._read(data, heard, may_join=True)

    def _read(self, data: bytes, heard: _Heard, may_join: bool) -> Fields:
        if data[0] in names.CIPHERED_SERVICES:
            return self._ciphered(data, heard, may_join)
        apdu = read_plain(data)
        if apdu.tag == GENERAL_BLOCK:
            whole = self._joined(apdu, heard) if may_join else None
            if whole and (whole[0] in names.PLAIN_SERVICES or whole[0] in names.CIPHERED_SERVICES):
                inner = self._read(whole, heard, may_join=False)
                return (
                    inner
                    | apdu.fields
                    | {"ciphered": inner["ciphered"], "plain_service": inner.get("plain_service", inner["service"])}
                )
        elif apdu.tag in RESPONSE_TO:
            self._follow_response(apdu, heard, zlib.crc32(data))
        elif apdu.tag in RESPONSE_TO.values():
            self._follow_request(apdu, heard)
        else:
            self._follow_association(apdu, heard, zlib.crc32(data))
        self._check_challenge(apdu.fields, heard)
        _withhold_secrets(apdu.fields)
        return apdu.fields

    def _ciphered(self, data: bytes, heard: _Heard, may_join: bool) -> Fields:
        fields: Fields = {"service": names.CIPHERED_SERVICES[data[0]], "ciphered": True}
        if data[0] == names.GENERAL:
            return fields | ({"undeciphered": Undeciphered.UNSUPPORTED.value} if self._keyring else {})
        try:
            ciphered = Ciphered.read(data)
        except Malformed as fault:
            return fields | {"reason": str(fault)}
        fields["security"] = {
            "key": ciphered.key_kind,
            "counter": int.from_bytes(ciphered.counter),
            "encrypted": ciphered.is_encrypted,
            "authenticated": bool(ciphered.tag),
            "mark": zlib.crc32(ciphered.tag or ciphered.body) & 0xFFFF,  # tells a copy from another APDU
        }
        fields |= {"system_title": ciphered.title.hex()} if ciphered.title else {}
        opened = self._keyring and decipher(
            ciphered, self._keyring, heard.dialogue.association, self._names(heard), heard.from_client
        )
        if not isinstance(opened, tuple) and not ciphered.is_encrypted and not ciphered.is_compressed:
            opened = ciphered.body, False
        if not isinstance(opened, tuple) or opened[0][0] not in names.PLAIN_SERVICES or AARQ <= opened[0][0] <= 0x63:
            if ciphered.hidden_tag in RESPONSE_TO.values():  # or its answer would pass for that of the request before
                heard.dialogue.request = None
            return fields | ({"undeciphered": opened.value} if isinstance(opened, Undeciphered) else {})
        inner = self._read(opened[0], heard, may_join)
        return inner | fields | {"plain_service": inner.get("plain_service", inner["service"]), "verified": opened[1]}

    def _names(self, heard: _Heard) -> list[str]:
        return list(self._identities.get(heard.meter, {}).values())

    def _follow_association(self, apdu: Apdu, heard: _Heard, mark: int) -> None:
        association, fields, dialogue = heard.dialogue.association, apdu.fields, heard.dialogue
        if apdu.tag == AARQ and mark != dialogue.opening:
            association.dedicated_key, dialogue.request, dialogue.opening = None, None, mark
        if apdu.tag in (AARQ, AARE):
            if "system_title" in fields:
                association.titles[apdu.tag == AARQ] = bytes.fromhex(fields["system_title"])
            association.challenges[apdu.tag == AARQ] = apdu.secrets.authentication * (fields.get("mechanism") == "gmac")
        if apdu.secrets.dedicated_key:
            association.dedicated_key = apdu.secrets.dedicated_key
        if (initiate := apdu.secrets.initiate) and initiate[0] in (0x01, 0x08, 0x0E, 0x21, 0x28, 0x2E):
            inner = self._read(initiate, heard, may_join=False)
            fields |= {
                name: inner[name] for name in (*_INITIATE, "verified", "reason") if name in inner and name not in fields
            }
            if fields.get("diagnostic") == "no-reason-given" and "diagnostic" in inner:
                fields["diagnostic"] = inner["diagnostic"]
        if apdu.tag in (0x0F, 0x18) and "value" in fields:  # what a meter pushes
            fields["is_reading"] = True

    def _joined(self, apdu: Apdu, heard: _Heard) -> bytes | None:
        """All of a block transfer's pieces, once the last has come."""
        if not apdu.piece and not (apdu.piece is not None and apdu.fields["last_block"] and apdu.fields["block"] > 1):
            return None
        key, number = (heard.meter, heard.client, heard.from_client, apdu.tag), apdu.fields["block"]
        pieces = self._transfers.use(key, list)
        if pieces[number - 1 : number] != [apdu.piece]:
            if not 0 < number <= len(pieces) + 1:
                pieces.clear()
            else:
                pieces[number - 1 :] = [apdu.piece or b""]
        if len(pieces) > 4096 or sum(map(len, pieces)) > MAX_BYTES:
            pieces.clear()
            apdu.fields["reason"] = f"the transfer is over {MAX_BYTES >> 10} kB"
        if not apdu.fields["last_block"] or "reason" in apdu.fields:
            return None
        if len(pieces) != number:
            apdu.fields["reason"] = "an earlier block was not heard"
            return None
        return b"".join(pieces)

    def _read_blocks(self, apdu: Apdu, heard: _Heard, request: Fields | None) -> None:
        if (whole := self._joined(apdu, heard)) is None:
            return
        cursor, is_list = Cursor(whole), bool(request and "objects" in request)
        try:
            if apdu.tag in (SET, ACTION):
                found = {
                    "value": [read_data(cursor) for _ in range(read_count(cursor))] if is_list else read_data(cursor)
                }
            elif RESPONSE_TO[apdu.tag] == ACTION:
                found = services.listed(cursor, services.action_result) if is_list else services.action_result(cursor)
            else:
                found = services.listed(cursor, services.data_or_error) if is_list else {"value": read_data(cursor)}
            if cursor.left:
                raise Malformed(f"{cursor.left} bytes follow the value")
            apdu.fields |= found
        except Malformed as fault:
            apdu.fields["reason"] = str(fault)

    def _follow_request(self, apdu: Apdu, heard: _Heard) -> None:
        fields, dialogue = apdu.fields, heard.dialogue
        if "obis" in fields or "objects" in fields:
            request = _address(fields) | {"tag": apdu.tag, "invoke_id": fields.get("invoke_id")}
            request |= {"objects": list(map(_address, fields["objects"][:_MOST_LISTED]))} if "objects" in fields else {}
            dialogue.request, dialogue.answer = request, None
        elif "block" in fields and dialogue.request and dialogue.request["tag"] == apdu.tag:
            fields |= _address(dialogue.request) | (
                {"objects": [*map(dict, dialogue.request["objects"])]} if "objects" in dialogue.request else {}
            )
        else:
            dialogue.request = None
        dialogue.asked_s = heard.time_s
        if dialogue.request:  # or it might be a secret
            self._read_blocks(apdu, heard, dialogue.request)

    def _follow_response(self, apdu: Apdu, heard: _Heard, mark: int) -> None:
        fields, dialogue, request = apdu.fields, heard.dialogue, heard.dialogue.request
        # A second, different response answers a request that was not heard.
        if request and (
            (request["tag"], request["invoke_id"]) != (RESPONSE_TO[apdu.tag], fields.get("invoke_id"))
            or heard.time_s - dialogue.asked_s > _ANSWER_S
            or dialogue.answer not in (None, mark)
        ):
            request = None
        if request and fields.get("last_block", "block" not in fields or "result" in fields):
            dialogue.answer = mark
        self._read_blocks(apdu, heard, request)
        if not request:
            return
        fields |= _address(request)
        if len(asked := request.get("objects", ())) == len(given := fields.get("objects", ())):
            for one, answer in zip(asked, given, strict=True):
                answer |= one
        answers = [
            one
            for one in fields.get("objects", [fields])
            if "value" in one and "attribute" in one and request["tag"] == GET
        ]
        for step in (self._meanings.learn, self._meanings.explain):
            for answer in answers:
                step(heard.meter, answer)
        if any(map(is_reading, answers)) or (
            fields.get("result") == "success" and "block" in fields and is_reading(fields)
        ):
            fields["is_reading"] = True

    def _check_challenge(self, fields: Fields, heard: _Heard) -> None:
        if (
            self._keyring
            and (fields.get("class_id"), fields.get("method")) == (15, 1)
            and isinstance(fields.get("value"), str)
        ):
            try:
                answer = bytes.fromhex(fields["value"])
            except ValueError:
                return
            is_right = check_answer(
                answer, self._keyring, heard.dialogue.association, self._names(heard), heard.from_client
            )
            fields |= {} if is_right is None else {"challenge_answered": is_right}
