"""What a real line says about the unconfirmed conventions, with nothing from any payload."""

from collections import Counter

from gridsniff.dsp.stream import Fields

_MOST_UNREAD = 32


class Survey:
    def __init__(self) -> None:
        self._preambles, self._frames = Counter[str](), Counter[str]()
        self._unread: list[str] = []

    def tap(self, name: str, tapped: Fields) -> None:
        self._preambles[str(tapped["result"]) if isinstance(tapped["result"], str) else "header read"] += 1
        if not tapped["decoded"] and "header_differentials" in tapped and len(self._unread) < _MOST_UNREAD:
            self._unread.append(
                "".join("01"[int(step < 0)] for step in tapped["header_differentials"][:13].real.ravel())
            )

    def notice(self, record: Fields) -> None:
        if record["kind"] == "frame":
            names = ("scheme", "delimiter", "coherent", "tone_map", "masked_carriers")
            self._frames[" ".join([*(f"{name}={record['phy'].get(name)}" for name in names), record["integrity"]])] += 1

    def report(self) -> Fields:
        return {
            "preambles": dict(self._preambles),
            "frames": dict(self._frames.most_common()),
            "unread_headers": self._unread,
        }
