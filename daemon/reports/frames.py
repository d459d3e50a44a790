"""A frame record in words and columns. Records may come from other nodes, so nothing in them is trusted."""

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

HEADING = (
    f"{'time':>15}  {'ch':>2}  {'scheme':<8} {'bytes':>5} {'SNR':>5} {'MER':>5} {'level':>6}  {'check':<9} content"
)


def figure(value: object, form: str = ".1f") -> str:
    return format(value, form) if isinstance(value, int | float) else "-"


def _packet_words(packet: Fields) -> str:
    fields, message = packet.get("fields") or {}, packet.get("message") or {}
    dlms = message.get("dlms") or {}
    words = [packet["type"], f"{packet['sid']}:{packet['lnid']}", fields.get("eui48"), fields.get("serial")]
    if "sar" in packet and not message:
        # A lone segment completes its message, unless that was heard before.
        words.append("copy" if packet["sar"].get("nsegs") == 0 else f"{packet['sar']['type']} segment")
    elif "arq" in packet and not message:
        words.append("ack")
    words += [dlms.get("service"), dlms.get("obis"), dlms.get("ciphered") and "(ciphered)"]
    return " ".join(str(word) for word in words if word)


def summary(record: Fields) -> str:
    mac = record.get("mac")
    if not mac:
        return ""
    if mac["type"] == "beacon":
        return f"beacon of switch {mac['sid']}, level {mac['level']}, subnet {mac['sna']}"
    if mac["type"] == "promotion_needed":
        return f"promotion needed by {mac['pna']}"
    return f"{mac['direction']} L{mac['level']} " + ", ".join(map(_packet_words, mac["packets"]))


def payload_text(record: Fields) -> str:
    """The bytes as text, unless they are MAC fields or may be part of a DLMS message, which can hold a password."""
    pdu, mac = bytes.fromhex(record["mpdu"]), record.get("mac")
    if not mac:
        return printable(pdu.strip(b"\0")) if b"\x60\x85\x74\x05" not in pdu else ""  # DLMS's own object identifier
    packets = mac.get("packets") or []
    plain = len(packets) == 1 and packets[0]["type"] == "DATA" and record["integrity"] == "ok"
    if not plain or "withheld_bytes" in record or b"\x60\x85\x74\x05" in pdu:
        return ""
    message = packets[0].get("message") or {}
    if "dlms" in message or message.get("segments") != 1:
        return ""
    return printable(pdu[-4 - packets[0]["sar"]["length"] : -4])


def clock_column(record: Fields) -> str:
    return str(record["time"])[11:26] if record.get("time") else figure(record.get("offset_s"), ".6f")


def table_row(record: Fields, most_text: int | None = 120) -> str:
    phy, quality = record.get("phy") or {}, record.get("quality") or {}
    size = len(record["mpdu"]) // 2 + record.get("withheld_bytes", 0)
    text = payload_text(record)
    text = text if most_text is None or len(text) <= most_text else text[:most_text] + "..."
    snr, mer, level = (figure(quality.get(name)) for name in ("snr_db", "mer_db", "level_db"))
    return printable(
        f"{clock_column(record):>15}  {figure(phy.get('channel'), '.0f'):>2}  {phy.get('scheme') or '-':<8} {size:>5} "
        f"{snr:>5} {mer:>5} {level:>6}  {record['integrity']:<9} {' '.join(filter(None, (summary(record), text)))}"
    )


def columns(record: Fields) -> Fields:
    """Flat, for a spreadsheet."""
    phy, quality, mac = (record.get(name) or {} for name in ("phy", "quality", "mac"))
    packet = (mac.get("packets") or [mac])[0]
    return {
        **{name: record.get(name) for name in ("id", "node", "source", "time", "offset_s")},
        **{name: phy.get(name) for name in ("channel", "scheme", "symbols")},
        "integrity": record.get("integrity"),
        **{name: quality.get(name) for name in ("snr_db", "mer_db", "level_db", "level_unit", "pre_fec_ber")},
        **{name: mac.get(name) for name in ("version", "sna", "direction", "level", "sender")},
        **{name: packet.get(name) for name in ("type", "sid", "lnid")},
        "summary": summary(record),
        "text": payload_text(record) if "mpdu" in record else None,
        "mpdu": record.get("mpdu") or record.get("payload"),
    }
