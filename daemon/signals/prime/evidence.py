"""What a PRIME frame shows of the meters. A packet's SID and LNID name the meter, whichever hop it was heard on."""

from gridsniff.daemon.signals.observation import BASE, Observation, message_values, reception, security_values, text
from gridsniff.dsp.dlms.names import PLAIN_SERVICES
from gridsniff.dsp.dlms.services import read_plain
from gridsniff.dsp.prime.mac.layouts import CRC_BYTES, KEEPALIVE_S, LLC_432, NO_SWITCH, UNREGISTERED_LNID, V13, V14
from gridsniff.dsp.stream import Fields

BAND_HZ = 47e3
_MULTICAST_LNID = UNREGISTERED_LNID - 1
_OVERHEAD_MS, _BYTES_A_MS = 7, 2.7  # preamble and header; coded DBPSK, which nearly all meters use
_HEADER_BYTES = 7


def _switch(sid: object) -> str:
    return text(sid) if sid else BASE


def _keepalive(packet: Fields, values: Fields, version: str) -> str:
    fields = packet.get("fields") or {}
    if "up" in values:
        if fields.get("r") == 0:  # a switch acknowledges the request, which says nothing of the meter
            return "frame"
        if fields.get("ssid", NO_SWITCH) != NO_SWITCH and fields["ssid"] != packet["sid"]:
            values["switch"] = _switch(fields["ssid"])
        if hops := fields.get("hops"):
            values["repeats"] = min(14, sum(int(hop["rep_d"]) % 8 + int(hop["rep_u"]) % 8 for hop in hops))
        return "answer"
    if fields.get("r") == 0:  # the base node acknowledges the answer
        return "answer"
    if "time" in fields:
        values["timeout_s"] = KEEPALIVE_S[V13 if "rxcnt" in fields else version][fields["time"]]
    if "rxcnt" in fields:
        values["rxcnt"], values["txcnt"] = int(fields["rxcnt"]) % 8, int(fields["txcnt"]) % 8
    elif fields.get("tx_seq") and fields.get("hops") and any(hop["rep_d"] for hop in fields["hops"]):
        values["is_repeat"] = True
    return "keepalive"


def _dlms(packet: Fields, frame: Fields) -> Fields | None:
    """An earlier release's record has no result, but its bytes may."""
    message = packet["message"]
    dlms: Fields | None = message.get("dlms")
    is_last = frame["mac"]["packets"][-1] is packet and not packet.get("psh") and "withheld_bytes" not in frame
    if (
        dlms
        and not dlms.keys() - {"service", "ciphered"}
        and message["segments"] == 1
        and is_last
        and frame["mac"]["direction"] == "up"
    ):
        apdu = bytes.fromhex(frame["mpdu"])[-CRC_BYTES - packet["sar"]["length"] : -CRC_BYTES][LLC_432.size :]
        return dlms | read_plain(apdu).fields if apdu[:1] and apdu[0] in PLAIN_SERVICES else dlms
    return dlms


def _data(packet: Fields, values: Fields, frame: Fields) -> str:
    if arq := packet.get("arq"):
        values["pktid"] = int(arq["pktid"]) % 64
        if "ackid" in arq:
            values["ackid"] = int(arq["ackid"]) % 64
        if arq.get("retransmission"):
            values["is_repeat"] = True
    if "message" in packet:
        dlms = _dlms(packet, frame)
        values |= (
            message_values(dlms) | security_values(dlms, packet["message"].get("llc")) if dlms else {"role": "unasked"}
        )
    elif "sar" in packet or (arq and "retransmission" in arq) or "reason" in packet:
        values["role"] = "opaque"
    return "data"


def _control(packet: Fields, values: Fields) -> str:
    kind, fields = packet["type"], packet.get("fields") or {}
    if kind == "REG" and "eui48" in fields:
        values["eui"] = text(fields["eui48"])
        return "release" if fields["n"] else "registration"
    values["type"] = text(kind)
    if kind == "CON" and fields and not fields["n"]:
        values["opens"] = True
        if fields.get("serial"):
            values["serial"] = text(fields["serial"])
    elif kind == "PRO" and fields and not fields["n"] and fields["nsid"] not in (0, NO_SWITCH):
        values["switch"] = _switch(fields["nsid"])
    return "control"


def observations(frame: Fields, time_s: float) -> list[Observation]:
    mac, guessed_ms = frame.get("mac"), _OVERHEAD_MS + int((len(frame["mpdu"]) // 2 - _HEADER_BYTES) / _BYTES_A_MS)
    if not mac or frame["integrity"] != "ok" or mac["type"] == "promotion_needed":
        values = reception(frame, None, guessed_ms) | {"is_bad": frame["integrity"] == "bad"}
        return [Observation(time_s, "frame", "", "", values)]
    subnet, sender = text(mac["subnet"]), mac.get("sender")
    values = reception(frame, None if not sender else BASE if sender == "0:0" else text(sender), guessed_ms)
    if mac["type"] == "beacon":
        values["switch"], values["name"] = _switch(mac["sid"]), text(mac["sna"])
        values["seq"], values["every"] = int(mac["fields"]["seq"]) % 32, 1 << int(mac["fields"]["frq"]) % 8
        if slot := int(mac["fields"].get("pos", 0)) % 128:
            values["slot"] = slot
        return [Observation(time_s, "beacon", subnet, "", values)]
    found = []
    for packet in mac["packets"]:
        sid, lnid, kind = int(packet["sid"]) % 256, int(packet["lnid"]) % 16384, packet["type"]
        values["via"], values["hop"] = str(sid) if sid else BASE, int(mac["level"]) % 64
        if mac["direction"] == "up":
            values["up"] = True
        if kind == "DATA":
            seen_as = _data(packet, values, frame)
        elif kind == "ALV":
            seen_as = _keepalive(packet, values, V13 if mac["version"] == V13 else V14)
        else:
            seen_as = _control(packet, values)
        if lnid < _MULTICAST_LNID and (sid or lnid):
            found.append(Observation(time_s, seen_as, subnet, f"{sid}:{lnid}", values))
        else:
            asks = seen_as == "registration" and "up" in values
            found.append(Observation(time_s, "request" if asks else "frame", subnet, "", values))
        values = {}
    return found or [Observation(time_s, "frame", subnet, "", values)]
