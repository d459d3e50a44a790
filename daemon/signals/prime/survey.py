"""What a real line says about each unconfirmed convention, with nothing from any payload."""

import heapq
from collections import Counter

import numpy as np

from gridsniff.dsp.prime.conventions import BY_FRAME_TYPE
from gridsniff.dsp.prime.phy import estimation
from gridsniff.dsp.prime.phy.params import BC_LEAD, CHIRP, FFT_SIZE, SYMBOL
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import decibels

_MOST_UNREAD = 32


class Survey:
    def __init__(self) -> None:
        self._preambles: Counter[str] = Counter()
        self._figures: dict[str, Counter[str]] = {}
        self._unread: list[tuple[float, int, Fields]] = []

    def _count(self, figure: str, value: object) -> None:
        self._figures.setdefault(figure, Counter())[str(value)] += 1

    def tap(self, name: str, tapped: Fields) -> None:
        phy_type, decoded, result = tapped["phy_type"], tapped["decoded"], tapped["result"]
        self._preambles[f"{tapped['frame_type']} {tapped['sweep']} {'header read' if decoded else result}"] += 1
        if decoded:
            self._count(
                "read_with",
                " ".join(f"{key}={getattr(decoded.conventions, key)}" for key in BY_FRAME_TYPE[phy_type.name]),
            )
            self._count("common_phase_step_sixteenths", round(16 * decoded.line.rotation / (2 * np.pi)) % 16)
            delay_samples = -estimation.phase_slope(decoded.line.gain) * FFT_SIZE / (2 * np.pi)
            self._count("symbol_delay_us", 16 * round(delay_samples))
            after = tapped["baseband"][2 * CHIRP + BC_LEAD * (tapped["frame_type"] == "BC") :]
            chirps, header = np.split(
                estimation.power(after[: phy_type.chirps * CHIRP + 2 * SYMBOL]), [phy_type.chirps * CHIRP]
            )
            self._count("chirp_over_symbols_db", round(decibels(float(chirps.mean() / header.mean())) or 0))
        elif "header_differentials" in tapped:
            signs = ["".join("01"[int(step < 0)] for step in row) for row in tapped["header_differentials"].real]
            unread = {"frame_type": tapped["frame_type"], "sweep": tapped["sweep"], "header_steps": signs}
            heapq.heappush(self._unread, (round(tapped["score"], 3), self._preambles.total(), unread))
            if len(self._unread) > _MOST_UNREAD:
                heapq.heappop(self._unread)

    def notice(self, record: Fields) -> None:
        if record["kind"] == "frame":
            phy, mac = record["phy"], record["mac"] or {}
            self._count("frames", f"{phy['frame_type']} {phy['scheme']} {record['integrity']}")
            for packet in (mac.get("packets") or [mac]) if record["integrity"] == "ok" else ():
                self._count("layouts", f"{mac['version']} {packet['type']} {packet.get('reason', 'read')}")

    def report(self) -> Fields:
        unread = [one | {"score": score} for score, _, one in sorted(self._unread, reverse=True)]
        figures = {name: dict(counts.most_common()) for name, counts in self._figures.items()}
        return {"preambles": dict(self._preambles.most_common()), **figures, "unread_headers": unread}
