"""A line's condition and its changes, in words."""

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted

_DEVICES = {
    "tone": "a switched-mode supply with a fixed clock",
    "comb": "a solar inverter, a motor drive or a charger",
    "swept": "an LED lamp, or another supply with power-factor correction",
    "wandering": "a supply that dithers its clock, as in computers and televisions",
    "cyclic": "rectifiers and dimmers",
    "bursts": "thermostats, loose contacts and motors with brushes",
}


def source_words(source: Fields) -> str:
    def kilohertz(name: str) -> str:
        return f"{source[name] / 1e3:.1f} kHz"

    match source.get("kind", "tone"):
        case "tone":
            return f"a tone at {kilohertz('frequency_hz')}"
        case "comb":
            return f"a comb of tones {kilohertz('step_hz')} apart"
        case "swept":
            return f"a swept interferer from {source['low_hz'] / 1e3:.0f} to {source['high_hz'] / 1e3:.0f} kHz"
        case "wandering":
            return f"a wandering tone over {kilohertz('span_hz')} about {kilohertz('frequency_hz')}"
        case "cyclic":
            return "cyclic noise that follows the mains"
        case "bursts":
            return "bursts of noise at random times"
    return "an interferer"


def usual_devices(source: Fields) -> str | None:
    return _DEVICES.get(source.get("kind", "tone"))


def _with_cause(source: Fields, unit: str) -> str:
    words = f"{source_words(source)} of {source['level_db']} {unit}"
    cost = f", which costs {source['loss_db']:.0f} dB" if source.get("loss_db") else ""
    return f"{words}{cost} (usually {usual_devices(source)})" if source.get("kind") in _DEVICES else words


def condition_words(metrics: Fields) -> list[str]:
    line, unit = metrics.get("line") or {}, metrics.get("level_unit") or "dB"
    words = [_with_cause(source, unit) for source in line.get("sources", line.get("tones", ()))]
    is_swept = any(source.get("kind") == "swept" for source in line.get("sources", ()))  # its passes look like impulses
    if (impulses := line.get("impulses")) and not is_swept and (impulses["rate_per_s"] or 0) >= 1:
        mains = f", following {impulses['mains_hz']} Hz mains" if impulses["mains_hz"] else ""
        words.append(
            f"{impulses['rate_per_s']:.0f} impulses a second of {impulses['width_us']} µs and {impulses['level_db']} {unit}{mains}"
        )
    if (cycle := line.get("cycle")) and (levels := [level for level in cycle["levels_db"] if level is not None]):
        words.append(f"noise that swings {max(levels) - min(levels):.0f} dB over the {cycle['mains_hz']} Hz cycle")
    if (collisions := metrics.get("collisions")) and collisions["total"]:
        words.append(
            f"{counted(collisions['total'], 'collision')}, {counted(collisions['recovered'], 'frame')} recovered"
        )
    return words


def change_words(event: Fields) -> str | None:
    name = str(event.get("event"))
    if name == "signal_found":
        return f"found {str(event['signal']).upper()}" + (f" on channel {event['channel']}" if event["channel"] else "")
    if name == "band_found":
        return f"found {str(event['signal']).upper()} in the {event['band']} band, which gridsniff does not decode"
    if name == "noise_floor_moved":
        what = f"the noise floor moved from {event['from_db']} to {event['to_db']} dB"
    elif name.startswith("interferer_"):
        source = source_words(event.get("interferer") or event | {"kind": "tone"})
        what = f"{source} {'is there' if name == 'interferer_found' else name.removeprefix('interferer_')}"
    else:
        return None
    what += f" at {str(event['time'])[11:16]} UTC" if event.get("time") and name != "interferer_found" else ""
    if abs(event["loss_db"]) < 0.5 or not event["stations"]:
        return what
    count, short = event["stations"], event["stations_without_margin"]
    effect = f"{count} meter{'s' * (count != 1)} {'lost' if event['loss_db'] > 0 else 'gained'} {abs(event['loss_db']):.0f} dB"
    return f"{what}, and {effect}" + (f"; {short} left with no margin" if short and event["loss_db"] > 0 else "")
