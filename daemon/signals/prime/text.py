"""PRIME's records in words."""

from collections.abc import Iterator

from gridsniff.daemon.records.text import clock_column, figure, percent
from gridsniff.daemon.signals.line_text import LineText, branches, dlms_words
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted, printable

HEADING = (
    f"{'time':>15}  {'ch':>2}  {'scheme':<15} {'bytes':>5} {'SNR':>5} {'MER':>5} {'level':>6}  {'check':<9} content"
)


def _packet_words(packet: Fields) -> str:
    fields, message = packet.get("fields") or {}, packet.get("message") or {}
    dlms = message.get("dlms") or {}
    words = [packet["type"], f"{packet['sid']}:{packet['lnid']}", fields.get("eui48"), fields.get("serial")]
    if "sar" in packet and not message:
        # A lone segment completes its message, unless that was heard before.
        words.append("copy" if packet["sar"].get("nsegs") == 0 else f"{packet['sar']['type']} segment")
    elif "arq" in packet and not message and not packet.get("encrypted"):
        words.append("ack")
    words += [
        packet.get("encrypted") and "(encrypted)",
        dlms_words(dlms),
    ]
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


def scheme_words(phy: Fields) -> str:
    frame_type = phy.get("frame_type")
    return f"{'' if frame_type in ('A', None) else f'{frame_type} '}{phy.get('scheme') or '-'}"


def table_row(record: Fields, most_text: int | None = 120) -> str:
    phy, quality = record.get("phy") or {}, record.get("quality") or {}
    size = len(record["mpdu"]) // 2 + record.get("withheld_bytes", 0)
    text = payload_text(record)
    text = text if most_text is None or len(text) <= most_text else text[:most_text] + "..."
    recovered = "(recovered)" if phy.get("recovered") else ""
    snr, mer, level = (figure(quality.get(name)) for name in ("snr_db", "mer_db", "level_db"))
    return printable(
        f"{clock_column(record):>15}  {figure(phy.get('channel'), '.0f'):>2}  {scheme_words(phy):<15} {size:>5} "
        f"{snr:>5} {mer:>5} {level:>6}  {record['integrity']:<9} {' '.join(filter(None, (summary(record), text, recovered)))}"
    )


def _node_words(node: Fields) -> str:
    words = [node["address"], node["role"], node["eui48"], node["serial"]]
    if node["switch_id"]:
        words[1] = f"switch {node['switch_id']}"
    if node["snr_db"] is not None:
        words.append(f"SNR {node['snr_db']:.1f} dB ({node['snr_trend_db']:+.1f})")
    if node.get("margin_db") is not None:
        words.append(f"margin {node['margin_db']:.1f} dB")
    words.append(f"{counted(node['frames'], 'frame')}" if node["frames"] else "not heard directly")
    words += [
        f"{label} {percent(node[key])}"
        for label, key in (("beacon loss", "beacon_loss"), ("resent", "retransmission_rate"))
        if node[key]
    ]
    words.append(node["state"] == "silent" and f"SILENT for {node['quiet_s']:.0f} s")
    return "  ".join(filter(None, words))


def tree(topology: Fields) -> Iterator[str]:
    for subnet in topology["subnets"]:
        yield printable(f"subnet {subnet['sna'] or subnet['subnet'] + ' (no beacon heard)'}, PRIME {subnet['version']}")
        yield from branches(
            sorted(subnet["nodes"], key=lambda node: (node["sid"] is None, node["lnid"] or 0)), _node_words
        )
    if not topology["subnets"]:
        yield "no subnet heard"


class PrimeText(LineText):
    link_name = "PRIME MAC"  # it has no link type of its own

    def heading(self, kind: str) -> str | None:
        return HEADING if kind == "frame" else None

    def line(self, record: Fields, most_text: int | None = 120) -> str:
        return table_row(record, most_text) if record["kind"] == "frame" else super().line(record, most_text)

    def summary(self, frame: Fields) -> str:
        return summary(frame)

    def payload_text(self, frame: Fields) -> str:
        return payload_text(frame)

    def tree(self, topology: Fields) -> Iterator[str]:
        return tree(topology)


TEXT = PrimeText()
