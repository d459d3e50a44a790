"""What the records of all power-line signals share, in words."""

import json
from collections.abc import Callable, Iterator

from gridsniff.daemon.records.text import Text, figure, percent
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted, printable

_LONGEST_VALUE = 60


def branches(nodes: list[Fields], words: Callable[[Fields], str]) -> Iterator[str]:
    """Each node under its parent, in the order given."""
    children: dict[str | None, list[Fields]] = {}
    for node in nodes:
        children.setdefault(node["parent"], []).append(node)

    def branch(parent: str | None, indent: str) -> Iterator[str]:
        below = children.pop(parent, [])
        for node in below:
            last = node is below[-1]
            yield printable(f"{indent}{'`- ' if last else '|- '}{words(node)}")
            yield from branch(node["address"], indent + ("   " if last else "|  "))

    return branch(None, "")


def dlms_words(dlms: Fields) -> str:
    value, result = dlms.get("scaled_value", dlms.get("value")), dlms.get("result")
    shown = json.dumps(value, ensure_ascii=False, separators=(",", ":")) if "value" in dlms else ""
    words = [
        dlms.get("service"),
        dlms.get("obis") or (dlms.get("objects") and counted(len(dlms["objects"]), "object")),
        dlms.get("name") and f"({dlms['name']})",
        "block" in dlms and f"block {dlms['block']}",
        result != "success" and result,
        dlms.get("diagnostic"),
        shown and f"= {shown if len(shown) <= _LONGEST_VALUE else shown[:_LONGEST_VALUE] + '...'}",
        "scaled_value" in dlms and dlms.get("unit"),
        dlms.get("ciphered") and ("(deciphered)" if "plain_service" in dlms else "(ciphered)"),
        dlms.get("undeciphered"),
    ]
    return " ".join(str(word) for word in words if word)


class LineText(Text):
    def metrics_words(self, metrics: Fields) -> str:
        counts = metrics["frames"]
        results = ", ".join(f"{count} {result}" for result, count in counts["by_result"].items() if count)
        words = [
            f"{counted(counts['total'], 'frame')}" + (f" ({results})" if results else ""),
            f"SNR {figure(metrics['snr_db']['mean'])} dB",
            f"noise {figure(metrics['noise_floor_db'])} {metrics['level_unit'] or 'dB'}",
            f"line busy {percent(metrics['occupancy'])}",
        ]
        return ", ".join(words + [f"{count} failed ({reason})" for reason, count in metrics["failures"].items()])
