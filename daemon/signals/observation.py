"""What one record shows of a meter or a line, in terms that all signals share. A history stores and reads only these.

| kind         | address      | values                                                                          |
| beacon       |              | switch, name of the subnet, seq, every (MAC frames)                             |
| keepalive    | the meter    | via, hop, rxcnt and txcnt or is_repeat, timeout_s                               |
| answer       | the meter    | via, hop, repeats, switch. It may be the base node's acknowledgement of one     |
| request      |              | eui, via: it asks to register. With `admitted`, the coordinator has let it in   |
| registration | the meter    | via, eui                                                                        |
| release      | the meter    | via: it is unregistered                                                         |
| control      | the meter    | via, hop, type, serial, switch, opens (a connection)                            |
| data         | the meter    | via, hop, pktid, ackid, is_repeat, and for a payload: role, and perhaps service |
| hop          | its sender   | to, mark, wants_ack, and for data: role, origin, final. This is a mesh's frame  |
| ack          | its sender   | to                                                                              |
| identity     | the meter    | eui, serial, switch, phase_deg, as a topology remembers them                    |
| frame        |              | is_bad. It tells of no meter                                                    |
| metrics      |              | See observing.py                                                                |
| interferer   |              | change, source, level_db, loss_db                                               |
| event        |              | name, text                                                                      |

`up` is set on what the meter sent. `via` is its switch, and BASE stands for the base node. A frame's first observation also
has its time on the line (`air_s`, or `guessed_ms` from its length), and `by` whom it was sent with what `snr_db`, `level_db`
and `margin_db`. A payload may have `exposes` and `counter`, and a hop `mac_counter`, for the report's security section.
No observation holds application bytes, readings or keys.
"""

from typing import NamedTuple

from gridsniff.dsp.dlms.names import SUCCESSES
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

BASE = ""
_LONGEST_TEXT = 64
_DISCONNECT_CONTROL = 70  # a class
_FIGURES = ("snr_db", "level_db", "margin_db")


class Observation(NamedTuple):
    time_s: float
    kind: str
    subnet: str
    address: str
    values: Fields


def text(value: object, longest: int = _LONGEST_TEXT) -> str:
    """Records may come from anywhere, so each value is forced into its type and size."""
    if isinstance(value, str) and len(value) <= longest and value.isprintable():
        return value
    return printable(str(value))[:longest]


def figure(value: object, limit: float = 1000.0) -> float | None:
    return float(value) if isinstance(value, (int, float)) and abs(value) <= limit else None


def reception(frame: Fields, sender: str | None, guessed_ms: int) -> Fields:
    """`guessed_ms` stands in where the frame's duration is unknown, as in a concentrator's capture."""
    phy, quality = frame.get("phy") or {}, frame.get("quality") or {}
    air_s = None if phy.get("duration_s") is None else figure(phy["duration_s"], 10.0)
    values: Fields = {"guessed_ms": guessed_ms} if air_s is None else {"air_s": air_s}
    for name in _FIGURES:
        if (value := quality.get(name)) is not None and (value := figure(value)) is not None:
            values[name] = value
    if sender is not None:
        values["by"] = sender
    if sender == BASE and quality.get("level_unit"):  # once in a while is enough
        values["unit"] = text(quality["level_unit"], 8)
    return values


def message_values(dlms: Fields | None) -> Fields:
    """A payload's `role` in a read: association, accepted, request, response, refusal, release, unasked or opaque."""
    if not dlms:
        return {"role": "opaque"}
    service, result = text(dlms.get("plain_service") or dlms["service"]), dlms.get("result")
    if result is not None and result not in SUCCESSES:
        return {
            "role": "refusal",
            "service": service,
            "result": text(f"{result}, {dlms['diagnostic']}" if "diagnostic" in dlms else result, 96),
        }
    if service in ("aarq", "aare"):
        role = "association" if service == "aarq" else "accepted" if result else "opaque"
    elif service in ("rlrq", "rlre") or "notification" in service or "information-report" in service:
        role = "release" if service.startswith("rlr") else "unasked"
    elif service in ("exception-response", "confirmed-service-error"):
        role = "refusal"
    else:
        role = "request" if service.endswith("request") else "response" if service.endswith("response") else "opaque"
    return {"role": role, "service": service} | ({"object": text(dlms["obis"])} if "obis" in dlms else {})


def _command(dlms: Fields) -> str | None:
    """What a request would change in a meter. The answer to a challenge changes nothing."""
    service = dlms.get("plain_service") or dlms["service"]
    if not service.endswith(("set-request", "action-request", "write-request")) or (
        dlms.get("class_id"),
        dlms.get("method"),
    ) == (15, 1):
        return None
    if dlms.get("class_id") == _DISCONNECT_CONTROL and dlms.get("method") in (1, 2):
        return "a disconnection" if dlms["method"] == 1 else "a reconnection"
    return text(
        f"{'an action on' if 'action' in service else 'a change to'} {dlms.get('name') or dlms.get('obis') or 'the meter'}"
    )


def security_values(dlms: Fields, ends: Fields | None, is_in_clear: bool = True) -> Fields:
    """What anyone on the line learns. `ends` holds the two access points, and `is_in_clear` says that the MAC hides nothing."""
    security, values = dlms.get("security") or {}, Fields()
    if not is_in_clear:
        return values
    if security:
        clients = sum(int(value) for name, value in (ends or {}).items() if name.endswith(("lsap", "port")))
        values["counter"] = [text(f"{security['key']} {clients}"), int(security["counter"]), int(security["mark"])]
    if dlms.get("has_password"):
        values["exposes"] = "password_in_clear"
    elif dlms.get("is_reading") and not security.get("encrypted"):
        values["exposes"] = "readings_in_clear"
    elif not security.get("authenticated") and (security or not dlms.get("ciphered")) and (command := _command(dlms)):
        values["exposes"], values["command"] = "unauthenticated_command", command
    return values
