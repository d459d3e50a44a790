"""One-seg's records in words."""

from typing import Any

from gridsniff.daemon.records.text import Text, figure
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted


def tmcc_words(tmcc: Fields) -> str:
    layers = [
        f"{name} {layer['modulation'].upper()} {layer['code_rate']} I={layer['interleave']} x{layer['segments']}"
        for name, layer in tmcc["layers"].items()
        if layer
    ]
    return f"mode {tmcc['mode']}, guard {tmcc['guard']}, layers {'; '.join(layers)}"


class OneSegText(Text):
    def pair(self, key: str, value: Any) -> str:
        return tmcc_words(value) if key == "tmcc" else super().pair(key, value)

    def outcome(self, record: Fields) -> tuple[str, int]:
        return ("packets", record.get("packets", 1)) if record["kind"] == "stream" else super().outcome(record)

    def metrics_words(self, metrics: Fields) -> str:
        power = f"power {figure(metrics['power_db'])} {metrics['level_unit'] or 'dB'}"
        if not metrics["locked"]:
            return f"no lock, {power}"
        return (
            f"{power}, SNR {figure(metrics['snr_db'])} dB, MER {figure(metrics['mer_db'])} dB, "
            f"errors {figure(metrics['ber_before_viterbi'], '.1e')} then {figure(metrics['ber_before_rs'], '.1e')}, "
            f"{counted(metrics['packets'], 'packet')}, {metrics['packets_lost']} lost"
        ) + "".join(f", {service['name']}" for service in metrics["services"])


TEXT = OneSegText()
