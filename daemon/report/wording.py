"""The sentences that the terminal, the HTML file and the page share."""

from collections import Counter
from collections.abc import Iterator

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.findings import Clock, Finding
from gridsniff.daemon.diagnosis.noise import culprits, describe
from gridsniff.daemon.diagnosis.phases import phase_note
from gridsniff.daemon.diagnosis.verdicts import VERDICTS, MeterVerdict
from gridsniff.daemon.report.line_figures import Levels, comparison, interval_figures, merged
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted, duration

_WORTH_SAYING_DB, _FEWEST_TRIES = 2.0, 20


def percent(value: float | None) -> str:
    """Never rounded up to a whole that it is not."""
    return "-" if value is None else f"{min(value, 0.99):.0%}" if value < 0.9995 else "100%"


def figure(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:.1f} {unit}".strip()


def part_of(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,}" if whole else "-"


def tries_per_answer(tries: int, failed: int) -> float | None:
    return round(tries / (tries - failed), 2) if tries > failed else None


def when(finding: Finding, clock: Clock) -> str:
    if finding.since_s is None:
        return ""
    if finding.until_s is None:
        return f"since {clock.time(finding.since_s)}"
    return f"from {clock.time(finding.since_s).removesuffix(' into the capture')} to {clock.time(finding.until_s)}"


def span(site: Assessment, clock: Clock) -> str:
    length = duration(site.until_s - site.since_s)
    return f"{length} from {clock.time(site.since_s)}" if site.line.is_timed or site.since_s > 1 else length


def verdict_summary(meters: list[MeterVerdict]) -> str:
    counts, asked = Counter(meter.verdict for meter in meters), sum(meter.figures.asked for meter in meters)
    if not meters:
        return "No meter was heard."
    reads = f" {part_of(sum(meter.figures.answered for meter in meters), asked)} reads were answered." if asked else ""
    return f"{counted(len(meters), 'meter')}: {', '.join(f'{counts[one]:,} {one}' for one in VERDICTS if counts[one])}.{reads}"


def route_note(site: Assessment) -> str | None:
    """How many tries an answer takes, near and far."""
    sides = []
    for where, is_relayed in (("on a direct link", False), ("behind switches", True)):
        some = [meter.figures for meter in site.meters if bool(meter.route) == is_relayed and meter.verdict == "good"]
        tries = sum(one.tries for one in some)
        if tries >= _FEWEST_TRIES and (ratio := tries_per_answer(tries, sum(one.repeats for one in some))):
            sides.append(f"{ratio:.2f} {where}")
    return f"Keep-alives or tries for each answer, among the good meters: {', '.join(sides)}." if sides else None


def notes(site: Assessment) -> list[str]:
    return list(filter(None, (route_note(site), phase_note(site.meters))))


def limits(site: Assessment, clock: Clock) -> Iterator[str]:
    """What the sniffer could not see."""
    figures, meters = interval_figures(merged(site, site.since_s, site.until_s + 1), Levels.of(site)), site.meters
    if site.blind:
        blind_s = sum(end_s - start_s for start_s, end_s in site.blind)
        yield f"It heard nothing for {duration(blind_s)}, first from {clock.time(site.blind[0][0])}. That time counts for no meter."
    if figures["covered"] is not None and figures["covered"] < 0.995:
        yield f"It had samples for {percent(figures['covered'])} of the time."
    if (figures["beacons_missed"] or 0) >= 0.005:
        yield f"It missed {percent(figures['beacons_missed'])} of the base node's beacons, and so about that share of all frames."
    if unheard := sum(not meter.figures.frames and meter.alive_s is not None for meter in meters):
        yield f"It never heard {counted(unheard, 'meter')} directly. Their verdicts rest on what the other end says of them."
    if unnamed := sum(not (meter.eui or meter.serial) for meter in meters):
        yield f"{counted(unnamed, 'meter is', 'meters are')} known only by address, since no registration was heard."
    if untold := sum(meter.figures.untold for meter in meters):
        yield f"It could not tell how {counted(untold, 'read')} ended. Those are not counted as asked."
    if figures["spectrum"] is None:
        yield "The input holds no measurement of the noise, so no interferer could be looked for."


def noise_notes(site: Assessment, clock: Clock, most: int = 10) -> Iterator[str]:
    for worst, times, daily_hours in site.sources[:most]:
        what, until = describe(worst), "on" if worst.until_s is None else f"to {clock.time(worst.until_s)}"
        words = f"{what[0].upper()}{what[1:]} cost {worst.details['loss_db']:.0f} dB, from {clock.time(worst.since_s)} {until}."
        yield " ".join(filter(None, (words, daily_hours or f"It came {times} times." * (times > 1), culprits(worst))))


def comparison_rows(before: Fields, after: Fields) -> list[tuple[str, str, str]]:
    def column(side: Fields) -> list[str]:
        ratio = tries_per_answer(side["link"]["tries"], side["link"]["failed"])
        return [
            figure(side["noise_floor_db"], side["level_unit"]),
            *(figure(side[name], "dB") for name in ("interferer_loss_db", "margin_db", "margin_with_interferers_db")),
            percent(side["availability"]),
            part_of(side["reads"]["answered"], side["reads"]["asked"]),
            "-" if ratio is None else f"{ratio:.2f}",
        ]

    labels = (
        "Noise floor",
        "Added by interferers",
        "Median margin",
        "Median margin with interferers",
        "Availability",
        "Reads answered",
        "Tries for each answer",
    )
    return [row for row in zip(labels, column(before), column(after), strict=True) if row[1:] != ("-", "-")]


def comparison_summary(site: Assessment) -> str:
    if not (sides := comparison(site)) or site.compare_s is None:
        return ""
    (before, after), words = sides, []
    for one in site.interferers:
        margin_s = 0.1 * (site.until_s - site.since_s)
        if (
            one.since_s < site.compare_s - margin_s
            and one.until_s is not None
            and one.until_s <= site.compare_s + margin_s
        ):
            words.append(f"{describe(one)} is gone")
        elif one.since_s >= site.compare_s - margin_s:
            words.append(f"{describe(one)} is new")
    if None not in (before["noise_floor_db"], after["noise_floor_db"]):
        change_db = sum(after[name] - before[name] for name in ("noise_floor_db", "interferer_loss_db"))
        changed = f"{'rose' if change_db > 0 else 'fell'} by {abs(change_db):.0f} dB"
        words.append(f"the noise in the band {changed if abs(change_db) >= _WORTH_SAYING_DB else 'did not change'}")
    if None not in (before["availability"], after["availability"]):
        words.append(f"availability went from {percent(before['availability'])} to {percent(after['availability'])}")
    return f"Afterwards, {'; '.join(dict.fromkeys(words))}." if words else "One side holds too little to compare."
