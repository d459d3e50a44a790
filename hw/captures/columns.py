"""Which of a file's channels `--column` means."""

import re
from collections.abc import Collection, Mapping

from gridsniff.dsp.errors import InputError

_CHANNEL = re.compile(r"(?:ch(?:an(?:nel)?)?|c(?=\d)|kanal|canal|voie)?[ _]*(\d+|[a-h])(?:m?v)?(?![a-z\d])")


def _bare(name: str) -> str:
    return " ".join(re.sub(r"[(\[].*", "", name.casefold().replace("_", " ")).split())


def _channel(name: str) -> str | None:
    """Keysight's 2, Rigol's CH2V and Digilent's Channel 2 (V) are all "2"."""
    return (match := _CHANNEL.match(_bare(name))) and match[1]


def label(place: int, names: Mapping[int, str]) -> str:
    """What to give as --column for this one."""
    name = re.sub(r"\s*[(\[].*", "", names[place]).strip()
    return name if name and [_bare(other) for other in names.values()].count(_bare(name)) == 1 else str(place + 1)


def choose(wanted: str, names: Mapping[int, str], times: Collection[int] = ()) -> int:
    """`names` are by place, from 0. A column's own name wins over a position, and `times` are never the signal."""
    word, signals = wanted.strip().casefold(), {place: name for place, name in names.items() if place not in times}
    for matches in (
        lambda place, name: name.strip().casefold() == word,
        lambda place, name: bool(name) and _bare(name) == _bare(word),
        lambda place, name: str(place + 1) == word,
        lambda place, name: _channel(name) is not None and _channel(name) == _channel(word),
        lambda place, name: word in re.split(r"[\s_()]+", name.casefold()),
    ):
        for place, name in signals.items():
            if matches(place, name):
                return place
    choices = ", ".join(label(place, names) for place in signals)
    if any(word in (str(place + 1), _bare(names[place])) for place in times):
        raise InputError(f"column {wanted!r} is the time or a count, and no signal; give --column one of: {choices}")
    raise InputError(f"it has no column {wanted!r}; give --column one of: {choices}")


def numbered(count: int) -> dict[int, str]:
    return dict.fromkeys(range(count), "")
