"""G3's records in words."""

from collections.abc import Callable, Iterator
from typing import Any

from gridsniff.daemon.records.text import Packed, clock_column, figure, percent
from gridsniff.daemon.signals.g3.packing import Packer
from gridsniff.daemon.signals.line_text import LineText, branches, dlms_words
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted, printable

_HEADING = f"{'time':>15}  {'scheme':<7} {'bytes':>5} {'SNR':>5} {'MER':>5} {'level':>6}  {'check':<5} content"


def _node_words(node: Fields) -> str:
    words = [node["address"], "coordinator" if node["role"] == "base" else None]
    words.append(None if node.get("phase_deg") is None else f"phase {node['phase_deg']} deg")
    if node["snr_db"] is not None:
        words += [
            f"SNR {node['snr_db']:.1f} dB ({node['snr_trend_db']:+.1f})",
            f"margin {figure(node['margin_db'])} dB",
        ]
    words.append(f"{counted(node['frames'], 'frame')}" if node["frames"] else "not heard directly")
    return "  ".join(filter(None, [*words, node["state"] == "silent" and f"SILENT for {node['quiet_s']:.0f} s"]))


class G3Text(LineText):
    def heading(self, kind: str) -> str | None:
        return _HEADING if kind == "frame" else None

    def line(self, record: Fields, most_text: int | None = 120) -> str:
        if record["kind"] != "frame":
            return super().line(record, most_text)
        size, scheme = len(record["mpdu"]) // 2 + record.get("withheld_bytes", 0), record["phy"]["scheme"] or "-"
        snr, mer, level = (figure(record["quality"].get(name)) for name in ("snr_db", "mer_db", "level_db"))
        figures = f"{scheme:<7} {size:>5} {snr:>5} {mer:>5} {level:>6}"
        return printable(f"{clock_column(record):>15}  {figures}  {record['integrity']:<5} {self.summary(record)}")

    def summary(self, frame: Fields) -> str:
        if not (mac := frame.get("mac")):
            return ""
        ends = mac["pan"] and f"{mac['source'] or '-'} > {mac['destination'] or 'all'} in PAN {mac['pan']}"
        segment, mesh = mac.get("segment", {}), mac.get("mesh")
        words: list[Any] = [
            mac.get("command", {}).get("name") or mac["type"],
            ends or ("answers" in mac and f"for {mac['answers']}"),
            segment and (segment["count"] or not segment["last"]) and f"segment {segment['count']}",
            mesh and f"mesh {mesh['origin']} > {mesh['final']}",
            mac.get("content"),
            mac.get("lbp", {}).get("type"),
            dlms_words(mac.get("message", {}).get("dlms") or {}),
            mac.get("encrypted") and ("(deciphered)" if mac.get("verified") else "(encrypted)"),
            mac.get("undeciphered") or mac.get("lbp", {}).get("undeciphered"),
        ]
        return " ".join(filter(None, words))

    def packer(self) -> Callable[[Fields], Packed | None]:
        return Packer().pack

    def tree(self, topology: Fields) -> Iterator[str]:
        for pan in topology["subnets"]:
            yield printable(f"PAN {pan['subnet']}")
            yield from branches(pan["nodes"], _node_words)
            for link in pan["links"]:
                yield printable(
                    f"link {link['from']} > {link['to']}  {counted(link['frames'], 'frame')}  delivered {percent(link['delivery'])}"
                )
        if not topology["subnets"]:
            yield "no PAN heard"


TEXT = G3Text()
