"""One plain APDU, with no memory of others.

request:     tag | choice | invoke | descriptor: class 2, OBIS 6, attribute or method 1 | selector | data, in a set or an action
response:    tag | choice | invoke | 00 data, or 01 error; in a set or an action, the result first
with a list: a count, and then that many of each part
in blocks:   last 1 | number 4 | length | a piece of the data
E0:          last 1 bit, streaming 1, window 6 | number 2 | acknowledged 2 | length | a piece of an APDU
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.dlms import names
from gridsniff.dsp.dlms.association import AARQ, RLRE, Secrets, read_association, read_initiate
from gridsniff.dsp.dlms.axdr import date_time, read_count, read_data, read_octets
from gridsniff.dsp.stream import Fields

GET, SET, ACTION, GENERAL_BLOCK = 0xC0, 0xC1, 0xC3, 0xE0
RESPONSE_TO = {0xC4: GET, 0xC5: SET, 0xC7: ACTION, 0x0C: 0x05, 0x0D: 0x06}


@dataclass(slots=True)
class Apdu:
    tag: int
    fields: Fields
    piece: bytes | None = None  # of a block transfer
    secrets: Secrets = field(default_factory=Secrets)


def descriptor(data: bytes, member: str = "attribute") -> Fields:
    obis = "{}-{}:{}.{}.{}.{}".format(*data[2:8])
    found = {"class_id": int.from_bytes(data[:2]), "obis": obis, member: int.from_bytes(data[8:9], signed=True)}
    return found | ({"name": name} if (name := names.obis_name(obis)) else {})


def _addressed(cursor: Cursor, tag: int, into: Fields) -> None:
    into |= descriptor(cursor.take(9), "method" if tag == ACTION else "attribute")
    if tag != ACTION and cursor.byte():
        into["selector"] = cursor.byte()
        into["selection"] = read_data(cursor)


def _result(cursor: Cursor) -> str:
    code = cursor.byte()
    return names.ACCESS_RESULTS.get(code, f"error-{code}")


def data_or_error(cursor: Cursor) -> Fields:
    return {"result": _result(cursor)} if cursor.byte() else {"result": "success", "value": read_data(cursor)}


def action_result(cursor: Cursor) -> Fields:
    result = _result(cursor)
    returned = data_or_error(cursor) if cursor.left and cursor.byte() else {}
    return returned | ({} if result == "success" and returned else {"result": result})


def listed(cursor: Cursor, read: Callable[[Cursor], Fields]) -> Fields:
    """A list has succeeded if any part has; each part keeps its own result."""
    objects = [read(cursor) for _ in range(read_count(cursor))]
    results = [one["result"] for one in objects]
    values = {"value": [one.get("value") for one in objects]} if any("value" in one for one in objects) else {}
    return {"result": "success" if "success" in results or not results else results[0], "objects": objects, **values}


def _block(cursor: Cursor, apdu: Apdu, has_result: bool = False) -> None:
    apdu.fields["last_block"], apdu.fields["block"] = bool(cursor.byte()), int.from_bytes(cursor.take(4))
    if has_result:
        apdu.fields["result"] = _result(cursor) if cursor.byte() else "success"
    if apdu.fields.get("result", "success") == "success":
        apdu.piece = read_octets(cursor)


def _request(cursor: Cursor, apdu: Apdu) -> None:
    tag, fields, choice = apdu.tag, apdu.fields, cursor.byte()
    fields["invoke_id"] = cursor.byte() & 15
    forms = {GET: ("one", "next", "list"), SET: ("one", "first", "block", "list", "list first")}.get(
        tag, ("one", "next", "list", "first", "list first", "block")
    )
    if not 1 <= choice <= len(forms):
        raise Malformed(f"there is no such request as number {choice}")
    if (form := forms[choice - 1]) == "next":
        fields["block"] = int.from_bytes(cursor.take(4))
    elif form in ("one", "first"):
        _addressed(cursor, tag, fields)
    elif form != "block":
        fields["objects"] = []
        for _ in range(read_count(cursor)):
            _addressed(cursor, tag, one := Fields())
            fields["objects"].append(one)
    if form in ("first", "list first", "block"):
        _block(cursor, apdu)
    elif form == "list" and tag != GET:
        fields["value"] = [read_data(cursor) for _ in range(read_count(cursor))]
    elif form == "one" and (tag == SET or (tag == ACTION and cursor.left and cursor.byte())):
        fields["value"] = read_data(cursor)


def _response(cursor: Cursor, apdu: Apdu) -> None:
    fields, form = apdu.fields, (RESPONSE_TO[apdu.tag], cursor.byte())
    fields["invoke_id"] = cursor.byte() & 15
    read = {GET: data_or_error, ACTION: action_result}.get(form[0], lambda rest: {"result": _result(rest)})
    if form[1] == 1 or form == (SET, 3):
        if form[0] == GET and cursor.rest[:1] == b"\0":  # even if its value is cut
            fields["result"] = "success"
        fields |= read(cursor)
    elif form in ((GET, 2), (ACTION, 2)):
        _block(cursor, apdu, has_result=form[0] == GET)
    elif form in ((GET, 3), (ACTION, 3), (SET, 4), (SET, 5)):
        fields |= listed(cursor, read)
    elif form not in ((SET, 2), (ACTION, 4)):
        raise Malformed(f"there is no such response as number {form[1]}")
    if form in ((SET, 2), (SET, 3), (SET, 4), (ACTION, 4)):
        fields["block"] = int.from_bytes(cursor.take(4))


def _short_name(cursor: Cursor) -> Fields:
    if (choice := cursor.byte()) not in (2, 4):
        raise Malformed("block transfer with short names is not read")
    found: Fields = {"short_name": cursor.take(2).hex()}
    return found | ({"selector": cursor.byte(), "selection": read_data(cursor)} if choice == 4 else {})


def _by_short_names(cursor: Cursor, apdu: Apdu) -> None:
    if apdu.tag == 0x18 and cursor.byte():
        apdu.fields["time"] = _time(read_octets(cursor))
    apdu.fields["objects"] = [_short_name(cursor) for _ in range(read_count(cursor))]
    if apdu.tag != 0x05:
        apdu.fields["value"] = [read_data(cursor) for _ in range(read_count(cursor))]


def _time(data: bytes) -> str:
    return date_time(data) if len(data) == 12 else data.hex()


def _short_result(cursor: Cursor, has_data: bool) -> Fields:
    if (choice := cursor.byte()) > 1:
        raise Malformed("block transfer with short names is not read")
    return (
        {"result": _result(cursor)}
        if choice
        else {"result": "success"} | ({"value": read_data(cursor)} if has_data else {})
    )


def _notification(cursor: Cursor, apdu: Apdu) -> None:
    is_event = apdu.tag == 0xC2
    cursor.take(0 if is_event else 4)
    if (not is_event or cursor.byte()) and (time := read_octets(cursor)):
        apdu.fields["time"] = _time(time)
    apdu.fields |= descriptor(cursor.take(9)) if is_event else {}
    apdu.fields["value"] = read_data(cursor)


def _error(cursor: Cursor, apdu: Apdu) -> None:
    apdu.fields["result"] = "service-error"
    _, kind = cursor.take(2)
    if apdu.tag == 0xD8:
        apdu.fields["diagnostic"] = names.EXCEPTIONS.get(kind, f"exception-{kind}")
        cursor.take(min(cursor.left, 4) if kind == 6 else 0)  # the counter that it expects
    else:
        code = cursor.byte()
        apdu.fields["diagnostic"] = (names.INITIATE_ERRORS.get(code) if kind == 6 else None) or f"error-{kind}-{code}"


def _general_block(cursor: Cursor, apdu: Apdu) -> None:
    apdu.fields["last_block"], apdu.fields["block"] = bool(cursor.byte() >> 7), int.from_bytes(cursor.take(2))
    apdu.fields["acknowledged_block"] = int.from_bytes(cursor.take(2))
    apdu.piece = read_octets(cursor)


def read_plain(data: bytes) -> Apdu:
    """`data` starts with a tag of PLAIN_SERVICES. What cannot be read is told in `reason`."""
    cursor, tag = Cursor(data, 1), data[0]
    apdu = Apdu(tag, {"service": names.PLAIN_SERVICES[tag], "ciphered": False})
    try:
        if tag in (GET, SET, ACTION):
            _request(cursor, apdu)
        elif tag in (0xC4, 0xC5, 0xC7):
            _response(cursor, apdu)
        elif AARQ <= tag <= RLRE:
            read_association(tag, cursor, apdu.fields, apdu.secrets)
        elif tag in (0x01, 0x08):
            read_initiate(tag, cursor, apdu.fields, apdu.secrets)
        elif tag in (0x05, 0x06, 0x16, 0x18):
            _by_short_names(cursor, apdu)
        elif tag in (0x0C, 0x0D):
            apdu.fields |= listed(cursor, lambda rest: _short_result(rest, tag == 0x0C))
        elif tag in (0x0F, 0xC2):
            _notification(cursor, apdu)
        elif tag in (0x0E, 0xD8):
            _error(cursor, apdu)
        elif tag == GENERAL_BLOCK:
            _general_block(cursor, apdu)
        else:
            raise Malformed("this service is not read")
        if cursor.left:
            raise Malformed(f"{cursor.left} bytes follow the known fields")
    except Malformed as fault:
        apdu.fields["reason"], apdu.piece = str(fault), None
    return apdu
