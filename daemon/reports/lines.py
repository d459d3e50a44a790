"""Any record as a line or two for people."""

from collections.abc import Iterator

from gridsniff.daemon.reports import frames
from gridsniff.daemon.reports.frames import clock_column, figure
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

_ENVELOPE = ("schema", "kind", "id", "signal", "node", "source", "time", "clock_synced", "offset_s", "event")


def percent(value: object) -> str:
    return f"{100 * value:.1f}%" if isinstance(value, int | float) else "-"


def _pairs(fields: Fields) -> str:
    shown = {key: value for key, value in fields.items() if value is not None and key not in _ENVELOPE}
    return ", ".join(tmcc_words(value) if key == "tmcc" else f"{key} {value}" for key, value in shown.items())


def tmcc_words(tmcc: Fields) -> str:
    layers = [
        f"{name} {layer['modulation'].upper()} {layer['code_rate']} I={layer['interleave']} x{layer['segments']}"
        for name, layer in tmcc["layers"].items()
        if layer
    ]
    return f"mode {tmcc['mode']}, guard {tmcc['guard']}, layers {'; '.join(layers)}"


def _one_seg_words(metrics: Fields) -> str:
    power = f"power {figure(metrics['power_db'])} {metrics['level_unit'] or 'dB'}"
    if not metrics["locked"]:
        return f"no lock, {power}"
    return (
        f"{power}, SNR {figure(metrics['snr_db'])} dB, MER {figure(metrics['mer_db'])} dB, "
        f"errors {figure(metrics['ber_before_viterbi'], '.1e')} then {figure(metrics['ber_before_rs'], '.1e')}, "
        f"{metrics['packets']} packets, {metrics['packets_lost']} lost"
    ) + "".join(f", {service['name']}" for service in metrics["services"])


def _packet_words(record: Fields) -> str:
    tested, quality = record["test_pattern"], record["quality"]
    content = (
        f"{tested['errors']} errors in {tested['bits']} test bits"
        if tested
        else printable(bytes.fromhex(record["payload"]))
    )
    return f"{record['integrity']}, MER {figure(quality['mer_db'])} dB, carrier {figure(quality['freq_offset_hz'], '.0f')} Hz: {content}"


def metrics_words(metrics: Fields) -> str:
    if metrics["signal"] == "isdbt":
        return _one_seg_words(metrics)
    if metrics["signal"] != "prime":
        return _pairs({key: value for key, value in metrics.items() if key not in ("capture", "interval_s")})
    counts = metrics["frames"]
    results = ", ".join(f"{count} {result}" for result, count in counts["by_result"].items() if count)
    words = [
        f"{counts['total']} frames" + (f" ({results})" if results else ""),
        f"SNR {figure(metrics['snr_db']['mean'])} dB",
        f"noise {figure(metrics['noise_floor_db'])} {metrics['level_unit'] or 'dB'}",
        f"line busy {percent(metrics['occupancy'])}",
    ]
    return ", ".join(words + [f"{count} failed ({reason})" for reason, count in metrics["failures"].items()])


def heading(kind: str, signal: str) -> str | None:
    return frames.HEADING if (kind, signal) == ("frame", "prime") else None


def line(record: Fields, most_text: int | None = 120) -> str:
    if (record["kind"], record["signal"]) == ("frame", "prime"):
        return frames.table_row(record, most_text)
    words = {"metrics": metrics_words, "frame": _packet_words}.get(record["kind"], _pairs)(record)
    return printable(f"{clock_column(record):>15}  {record.get('event') or record['kind']}: {words}")


def _node_words(node: Fields) -> str:
    words = [node["address"], node["role"], node["eui48"], node["serial"]]
    if node["switch_id"]:
        words[1] = f"switch {node['switch_id']}"
    if node["snr_db"] is not None:
        words.append(f"SNR {node['snr_db']:.1f} dB ({node['snr_trend_db']:+.1f})")
    words.append(f"{node['frames']} frames" if node["frames"] else "not heard directly")
    words += [
        f"{label} {percent(node[key])}"
        for label, key in (("beacon loss", "beacon_loss"), ("resent", "retransmission_rate"))
        if node[key]
    ]
    words.append(node["state"] == "silent" and f"SILENT for {node['quiet_s']:.0f} s")
    return "  ".join(filter(None, words))


def tree(topology: Fields) -> Iterator[str]:
    def branch(children: dict[str | None, list[Fields]], parent: str | None, indent: str) -> Iterator[str]:
        below = children.pop(parent, [])
        for node in below:
            last = node is below[-1]
            yield printable(f"{indent}{'`- ' if last else '|- '}{_node_words(node)}")
            yield from branch(children, node["address"], indent + ("   " if last else "|  "))

    for subnet in topology["subnets"]:
        yield printable(f"subnet {subnet['sna'] or subnet['subnet'] + ' (no beacon heard)'}, PRIME {subnet['version']}")
        children: dict[str | None, list[Fields]] = {}
        for node in sorted(subnet["nodes"], key=lambda node: (node["sid"] is None, node["lnid"] or 0)):
            children.setdefault(node["parent"], []).append(node)
        yield from branch(children, None, "")
    if not topology["subnets"]:
        yield "no subnet heard"
