"""What a G3 frame shows of the meters. Most are ciphered, which leaves the two ends of one hop, and whether it was repeated."""

from gridsniff.daemon.signals.observation import BASE, Observation, message_values, reception, security_values, text
from gridsniff.dsp.g3.mac.frames import BROADCAST, COORDINATOR
from gridsniff.dsp.stream import Fields

BAND_HZ = 55e3
_OVERHEAD_MS, _BYTES_A_MS = 15, 3  # preamble and header; DBPSK
_SHORT_DIGITS = 4


def _station(address: object) -> str:
    return BASE if address == COORDINATOR else text(address)


def _eui(as_sent: object) -> str:
    """The bootstrap messages carry an EUI-64 with its last byte first."""
    return bytes.fromhex(text(as_sent))[::-1].hex(":")


def _bootstrap(mac: Fields, values: Fields) -> tuple[str, str]:
    lbp, source = mac["lbp"], mac["source"]
    values["eui"] = _eui(lbp["eui64"])
    if lbp["type"] == "accepted":
        values["admitted"] = True
    elif lbp["type"] != "joining":
        return "frame", ""
    elif (
        len(source) == _SHORT_DIGITS and "mesh" not in mac
    ):  # its own address, or that of a neighbour that passes it on
        return "request", _station(source)
    return "request", ""


def _hop(frame: Fields, mac: Fields, values: Fields) -> None:
    values["to"], values["mark"] = _station(mac["destination"]), text(frame["mpdu"][-4:])
    if "withheld_bytes" in frame:  # and the FCS with them
        values["mark"] = f"{int(mac['sequence'])}.{int(mac['segment']['count'])}"
    values["wants_ack"] = bool(mac["ack_request"])
    if mac["type"] == "data" and mac.get("content") in (None, "ipv6", "fragment", "unknown"):
        values |= message_values(dlms := mac.get("message", {}).get("dlms"))
        values |= security_values(dlms, mac["message"].get("wrapper"), not mac["encrypted"]) if dlms else {}
        if mesh := mac.get("mesh"):
            values["origin"], values["final"] = _station(mesh["origin"]), _station(mesh["final"])
        elif "content" in mac:
            values["origin"], values["final"] = _station(mac["source"]), values["to"]


def observations(frame: Fields, time_s: float) -> list[Observation]:
    mac = frame.get("mac") if frame["integrity"] == "ok" else None
    guessed_ms = _OVERHEAD_MS + len(frame["mpdu"]) // 2 // _BYTES_A_MS
    if not mac or not mac.get("source") or mac["pan"] in (None, BROADCAST):
        values = reception(frame, None, guessed_ms) | {"is_bad": frame["integrity"] == "bad"}
        return [Observation(time_s, "frame", "", "", values)]
    is_member, sender = len(mac["source"]) == _SHORT_DIGITS and mac["source"] != BROADCAST, _station(mac["source"])
    values, kind, address = reception(frame, sender if is_member else None, guessed_ms), "hop", sender
    if is_member and (security := mac.get("security")):
        values["mac_counter"] = [text(security["key_index"]), int(security["counter"]), int(mac["sequence"]), sender]
    if "lbp" in mac:
        kind, address = _bootstrap(mac, values)
    elif not is_member:
        kind, address = "frame", ""
    elif mac["type"] in ("ack", "nack"):
        kind, values["to"] = "ack", _station(mac["destination"])
    elif mac["destination"] not in (None, BROADCAST) and len(mac["destination"]) == _SHORT_DIGITS:
        _hop(frame, mac, values)
    return [Observation(time_s, kind, text(mac["pan"]), address, values)]
