"""What `ber` asks of a signal whose real receiver it can measure, and the rows that all curves are made of."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gridsniff.dsp.lab.simulation import Count
from gridsniff.dsp.stream import Fields


@dataclass(frozen=True)
class Effort:
    errors: int
    max_bits: int
    max_frames: int
    seed: int
    progress: Callable[[float], None]


def rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.5g}")


def curve_row(label: str, ebn0_db: float, count: Count, exact: float | None) -> Fields:
    low, high = count.interval() if count.trials else (None, None)
    figures = {
        "ber": count.rate if count.trials else None,
        "theory": rounded(exact),
        "ber_low": rounded(low),
        "ber_high": rounded(high),
    }
    return {"curve": label, "ebn0_db": round(ebn0_db, 4), **figures, "bits": count.trials, "errors": count.errors}


@dataclass(frozen=True)
class Lab:
    schemes: tuple[str, ...]
    curves: Callable[[str, Sequence[float], Effort, Fields], list[Iterator[Fields]]]  # from the scheme and the options
