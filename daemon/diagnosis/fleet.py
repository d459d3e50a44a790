"""How a site ranks in its fleet: by the harm of its findings, and of not knowing what it does now."""

from gridsniff.dsp.text import duration

QUIET_AFTER_S = 60.0
_OFFLINE_HARM, _QUIET_HARM, _PROBLEM_HARM, _POOR_COVER = 4.0, 2.0, 0.6, 0.95  # where a lost meter counts 1


def concerns(
    availability: str, quiet_s: float | None, interval_s: float, covered: float | None, problems: list[str]
) -> list[tuple[float, str]]:
    """What is wrong with the sniffer itself, each with its harm. `quiet_s` is the age of its last record."""
    found = []
    if availability == "offline":
        found.append(
            (_OFFLINE_HARM, "The sniffer is offline. If only its uplink is down, its records will come later.")
        )
    elif quiet_s is not None and quiet_s > max(QUIET_AFTER_S, 3 * interval_s):
        found.append((_QUIET_HARM, f"Its last record is {duration(quiet_s)} old."))
    found += [(_PROBLEM_HARM, f"{words[:1].upper()}{words[1:]}.") for words in problems]
    if covered is not None and covered < _POOR_COVER:
        found.append((_PROBLEM_HARM, f"The sniffer had samples for only {covered:.0%} of the time."))
    return found
