"""What anyone who listens to the line could learn or do. It concerns the network, and changes no meter's verdict."""

from collections import defaultdict
from dataclasses import dataclass

from gridsniff.daemon.diagnosis.facts import Facts
from gridsniff.daemon.history.model import Episode
from gridsniff.dsp.text import counted

# Worst first: what it is, and what to do.
CONCERNS = {
    "unauthenticated_command": (
        "Commands are sent with no authentication",
        "Anyone on the line could send the same. Require authenticated DLMS for every set and action.",
    ),
    "password_in_clear": (
        "Passwords are sent in the clear",
        "Change those passwords, and move from low-level security to high-level security with GMAC.",
    ),
    "duplicate_base_node": (
        "Two base nodes use one address",
        "Look for a concentrator that was cloned or misconfigured, or for a device that imitates yours.",
    ),
    "counter_reused": (
        "Cipher counters repeat or run backwards",
        "Unless the key was changed at that time, this weakens the cipher. Renew the keys, and check that counters outlast a restart.",
    ),
    "readings_in_clear": (
        "Readings are sent in the clear",
        "They are personal data that any neighbour can record. Turn on DLMS encryption.",
    ),
}


@dataclass(frozen=True)
class Concern:
    cause: str
    since_s: float
    last_s: float
    meters: list[str]
    text: str
    evidence: list[str]
    advice: str


def _concern(facts: Facts, cause: str, episodes: list[Episode]) -> Concern:
    registrations = {number for one in episodes for number in one.details["registrations"]}
    meters = sorted({facts.meter_of[number].name for number in registrations if number in facts.meter_of})
    examples = list(dict.fromkeys(example for one in episodes for example in one.details["examples"]))
    if cause == "unauthenticated_command":
        examples = [
            f"One was {example}." for example in sorted(examples, key=lambda example: "disconnection" not in example)
        ]
    (title, advice), heard = CONCERNS[cause], counted(sum(one.details["count"] for one in episodes), "frame")
    text = f"{title}: {heard}" + (f", to or from {counted(len(meters), 'meter')}." if meters else ".")
    return Concern(
        cause,
        min(one.since_s for one in episodes),
        max(one.until_s or 0 for one in episodes),
        meters,
        text,
        examples[:6],
        advice,
    )


def find_concerns(facts: Facts) -> list[Concern]:
    noted = defaultdict[str, list[Episode]](list)
    for one in facts.history.episodes:
        if one.kind == "security" and facts.is_in_range(one.since_s, one.until_s):
            noted[one.details["what"]].append(one)
    if "duplicate_base_node" in noted:  # which explains the coordinator's counter
        noted["counter_reused"] = [one for one in noted["counter_reused"] if one.details["registrations"]]
    return [_concern(facts, cause, noted[cause]) for cause in CONCERNS if noted[cause]]
