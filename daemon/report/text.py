"""A report for a terminal, where it fits one screen, or in full for a file."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.report import wording
from gridsniff.daemon.report.line_figures import comparison
from gridsniff.daemon.report.report import Report
from gridsniff.dsp.text import counted, printable

_NAMED_ON_SCREEN, _SITES_ON_SCREEN = 6, 3


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _some(names: list[str], most: int | None) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if most and len(names) > most else "")


def _finding(report: Report, site: Assessment | None, finding: Finding, detail: int, most: int | None) -> Iterator[str]:
    """`detail` runs from 0, a line, to 3, with all its evidence."""
    place = f" at {site.line.name}" if site and len(report.sites) > 1 else ""
    yield f"{finding.cause}{place} {wording.when(finding, report.clock)}".rstrip() + f": {finding.text}"
    labels = [report.label(name) for name in finding.meters]
    if detail >= 1 and not all(label in finding.text for label in labels):
        yield f"    Meters: {_some(labels, most)}"
    yield from (f"    {words}" for words in finding.evidence[: {2: 2, 3: None}.get(detail, 0)])
    if detail >= 1:
        yield f"    -> {finding.advice}"


def _meter_table(report: Report) -> list[str]:
    rows = [("meter", "serial", "verdict", "available", "reads", "tries/answer", "switches", "margin", "cause")]
    for _, meter in report.meters:
        own = meter.figures
        ratio = wording.tries_per_answer(own.tries, own.repeats)
        figures = (
            wording.percent(own.availability),
            wording.part_of(own.answered, own.asked),
            f"{ratio:.2f}" if ratio else "-",
        )
        margin = wording.figure(
            own.margin_db if own.margin_with_interferers_db is None else own.margin_with_interferers_db
        )
        rows.append(
            (
                meter.name,
                meter.serial or "-",
                meter.verdict,
                *figures,
                str(len(meter.route)),
                margin,
                ", ".join(meter.causes),
            )
        )
    return _columns(rows)


def _opening(report: Report, most: int | None) -> Iterator[str]:
    for site in report.sites[:most]:
        yield f"{site.line.name} ({site.line.signal}): {wording.span(site, report.clock)}."
    if most and len(report.sites) > most:
        yield f"And {counted(len(report.sites) - most, 'more line')}."
    yield wording.verdict_summary([meter for _, meter in report.meters])
    yield ""
    if not report.findings:
        yield "No fault was found."


def _closing(report: Report, most: int | None) -> Iterator[str]:
    yield ""
    reasons = Counter(meter.reason for _, meter in report.meters if meter.verdict == "unknown" and not meter.causes)
    if reasons:
        yield f"{counted(reasons.total(), 'meter is', 'meters are')} unknown. For example: {reasons.most_common(1)[0][0]}"
    if report.unlisted:
        yield f"Heard, but not on the list: {_some([meter.serial or meter.name for meter in report.unlisted], most)}."
    for site in report.sites if most is None or len(report.sites) == 1 else ():
        yield from wording.notes(site)
        yield from wording.noise_notes(site, report.clock, 3) if most else ()
    for site in report.sites[:most]:
        for concern in site.security:
            yield f"Security{f' at {site.line.name}' if len(report.sites) > 1 else ''}: {concern.text}"
            yield from () if most else (f"    {words}" for words in (*concern.evidence, f"-> {concern.advice}"))
        if (sides := comparison(site)) and site.compare_s is not None:
            yield f"{site.line.name}, before and after {report.clock.time(site.compare_s)}. {wording.comparison_summary(site)}"
            yield from (f"    {row}" for row in _columns([("", "before", "after"), *wording.comparison_rows(*sides)]))


def _wrapped(lines: list[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, subsequent_indent="       ", break_long_words=False, break_on_hyphens=False)
    return [part for line in map(printable, lines) for part in wrapper.wrap(line) or [""]]


def screen(report: Report, width: int, height: int) -> list[str]:
    """As much detail as fits, given to the worst findings first."""
    opening = _wrapped(list(_opening(report, _SITES_ON_SCREEN)), width)
    closing = _wrapped(list(_closing(report, _NAMED_ON_SCREEN)), width)
    room, shown = height - len(opening) - len(closing) - 1, list[list[str]]()

    def lines_of(place: int, detail: int) -> list[str]:
        return _wrapped(list(_finding(report, *report.findings[place], detail, _NAMED_ON_SCREEN)), width)

    while len(shown) < len(report.findings) and (
        len(shown) < 3 or sum(map(len, shown)) + len(lines_of(len(shown), 0)) <= room
    ):
        shown.append(lines_of(len(shown), 0))
    for detail in (1, 2):
        for place in range(len(shown)):
            if sum(map(len, shown)) - len(shown[place]) + len(lines_of(place, detail)) > room and (place or detail > 1):
                break
            shown[place] = lines_of(place, detail)
    body = [line for lines in shown for line in lines]
    if len(shown) < len(report.findings):
        body.append(
            f"And {counted(len(report.findings) - len(shown), 'more finding')}: --out report.html has them all."
        )
    elif report.meters and len(body) + len(report.meters) + 1 <= room:
        body += ["", *map(printable, _meter_table(report))]
    return opening + body + (closing if any(closing) else [])


def in_full(report: Report) -> str:
    lines = list(_opening(report, None))
    for pair in report.findings:
        lines += [*_finding(report, *pair, 3, None), ""]
    lines += _closing(report, None)
    for site in report.sites:
        lines += [*wording.noise_notes(site, report.clock), "", f"What the sniffer at {site.line.name} could not see:"]
        lines += [f"    {words}" for words in wording.limits(site, report.clock)]
    lines += [f"Warning: {words}" for words in report.warnings]
    return "\n".join([*_wrapped(lines, 120), "", *map(printable, _meter_table(report)), ""])
