"""A line's condition and its changes, in words."""

from gridsniff.dsp.stream import Fields


def _tone(tone: Fields) -> str:
    return f"a tone at {tone['frequency_hz'] / 1e3:.1f} kHz"


def condition_words(metrics: Fields) -> list[str]:
    line, unit = metrics.get("line") or {}, metrics.get("level_unit") or "dB"
    words = [f"{_tone(tone)} of {tone['level_db']} {unit}" for tone in line.get("tones", ())]
    if (impulses := line.get("impulses")) and (impulses["rate_per_s"] or 0) >= 1:
        mains = f", following {impulses['mains_hz']} Hz mains" if impulses["mains_hz"] else ""
        words.append(
            f"{impulses['rate_per_s']:.0f} impulses a second of {impulses['width_us']} µs and {impulses['level_db']} {unit}{mains}"
        )
    if (cycle := line.get("cycle")) and (levels := [level for level in cycle["levels_db"] if level is not None]):
        words.append(f"noise that swings {max(levels) - min(levels):.0f} dB over the {cycle['mains_hz']} Hz cycle")
    if (collisions := metrics.get("collisions")) and collisions["total"]:
        words.append(f"{collisions['total']} collisions, {collisions['recovered']} frames recovered")
    return words


def change_words(event: Fields) -> str | None:
    name = str(event.get("event"))
    if name == "noise_floor_moved":
        what = f"the noise floor moved from {event['from_db']} to {event['to_db']} dB"
    elif name.startswith("interferer_"):
        what = f"{_tone(event)} {'is there' if name == 'interferer_found' else name.removeprefix('interferer_')}"
    else:
        return None
    what += f" at {str(event['time'])[11:16]} UTC" if event.get("time") and name != "interferer_found" else ""
    if abs(event["loss_db"]) < 0.5 or not event["stations"]:
        return what
    count, short = event["stations"], event["stations_without_margin"]
    effect = f"{count} meter{'s' * (count != 1)} {'lost' if event['loss_db'] > 0 else 'gained'} {abs(event['loss_db']):.0f} dB"
    return f"{what}, and {effect}" + (f"; {short} left with no margin" if short and event["loss_db"] > 0 else "")
