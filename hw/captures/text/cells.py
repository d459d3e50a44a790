"""Numbers as instruments and spreadsheets write them."""

import csv
import math
import re
import unicodedata

_UNIT = re.compile(r"(?<=\d) ?([mμun]?)[Vs]\s*$")
_ACCOUNTING = re.compile(r"\s*(?:\(\s*([\d.][^()]*)\)|([\d.]+(?:[eE][-+]?\d+)?) ?-)\s*")  # (0.01) and 0.01-
_SMALL = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_LARGE = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_TIDY = str.maketrans({",": ".", "\u2212": "-"} | dict.fromkeys("\u00a0'\"[]{}"))
# PicoScope's word for a sample beyond the range follows the locale. A code page with no such sign leaves a question mark.
_BEYOND = re.compile(
    r"([-+]?) ?(∞|âˆž|\?|infin\w*|unendlich|oneindig|oändlig\w*|uendelig|nieskończ\w+|nekonečno|бесконечность)"
)
_QUANTITY = re.compile(
    r"\s*(?:[(\[](?P<before>\w*?)(?:s|hz|sa?/s)[)\]])?[\s:=\"]*(?P<number>[-+]?\d[\d.,]*(?:e[-+]?\d+)?)\s*(?P<after>[a-zμ]?)"
)
COMPLEX = re.compile(
    r"[\s(\"\[]*([-+]?[\d.,]+(?:e[-+]?\d+)?) ?(?:\+(?=-))?([-+]) ?([\d.,]+(?:e[-+]?\d+)?)[ij]", re.IGNORECASE
)
SPREADSHEET_ERROR = re.compile(r"#(n/?[avdb]|[^\W_][\w/]*[!?]|[¡¿]\S+|#{3,})", re.IGNORECASE)


def number(cell: str) -> float:
    """Takes a decimal comma, a typographic or an accountant's minus, quotes, and a unit after the number."""
    try:
        return float(cell)
    except ValueError:
        if beyond := _BEYOND.fullmatch(cell.translate(_TIDY).strip().casefold()):
            return -math.inf if beyond[1] == "-" else math.inf
        tidy = unicodedata.normalize("NFKC", cell.translate(_TIDY))
        if negative := _ACCOUNTING.fullmatch(tidy):
            return -number(negative[1] or negative[2])
        unit = _UNIT.search(tidy)
        return float(tidy[: unit.start()]) * _SMALL[unit[1]] if unit else float(tidy)


def is_number(cell: str) -> bool:
    try:
        number(cell)
    except ValueError:
        return False
    return True


def complex_number(cell: str) -> tuple[float, float]:
    if not (match := COMPLEX.match(cell)):
        raise ValueError(cell)
    return number(match[1]), number(match[2] + match[3])


def quantity(text: str, is_frequency: bool) -> float | None:
    """What follows a label, like `: 500 kHz`, `2.00uS` or `(ms) = 2`."""
    match = _QUANTITY.match(unicodedata.normalize("NFKC", text).casefold())
    if not match or not is_number(digits := match["number"].rstrip(",.")):
        return None
    prefixes = _LARGE if is_frequency else _SMALL
    return number(digits) * prefixes.get(match["after"] or match["before"] or "", 1.0)


def split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
