"""Names the sources of noise, from a spectrogram of the time between frames.

tone       one line in the fine spectrum
comb       three or more lines at multiples of one step
swept      a ridge that moves in frequency with the mains' phase
wandering  one line whose frequency moves, and not with the mains
cyclic     broadband noise whose level follows the mains' phase
bursts     broadband noise in spells of up to 2.5 ms, at random times
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.line import mains
from gridsniff.dsp.line.spectrum import Tone
from gridsniff.dsp.stream import Array, Fields

_STEPS = 50
_LEAST_STEP_HZ, _COMB_TOLERANCE_HZ = 8e3, 120.0
_RIDGE, _LEAST_SWEEP_HZ, _SWEEP_FIT_HZ = 4.0, 6e3, 1.5e3
_HUMP, _WIDEST_HUMP_HZ, _LEAST_SPAN_HZ = 5.0, 36e3, 1.2e3
_LEAST_SWELL, _LEAST_MEAN_SWELL = 4.0, 1.26
_BURST, _LONGEST_BURST_S, _FEWEST_BURSTS, _LEAST_BURSTS_PER_S = 4.0, 2.5e-3, 6, 4.0
_AROUND_BURST = 5  # rows
_LEAST_BURST_POWER = 0.1  # of the floor; weaker ones are the strays of impulses that follow the mains


class Source(NamedTuple):
    kind: str
    frequency_hz: float  # where most of it is
    power: float
    in_band: float  # the part of that power
    figures: Fields
    height: float = np.inf  # of a line, over the floor beside it


class Spectrogram(NamedTuple):
    powers: Array  # (row, bin); the bins' powers add up to the signal's
    times_s: Array
    frequencies_hz: Array
    in_band: Array  # a flag for each bin
    row_s: float  # between two rows that follow on


class Analysis(NamedTuple):
    sources: list[Source]  # other than tones and combs
    floor: float  # in the band, with none of them
    mains_hz: int | None
    pattern: Array  # by step of the half cycle and bin
    frequencies_hz: Array

    def explains(self, tone: Tone) -> bool:
        """Whether a peak in the mean spectrum is only where a moving interferer lingers."""
        steady = np.interp(tone.frequency_hz, self.frequencies_hz, mains.quantile(self.pattern, 0.2))
        for source in self.sources:
            own = source.figures
            if source.kind == "wandering" and abs(tone.frequency_hz - own["frequency_hz"]) < own["span_hz"] / 2 + 1.5e3:
                return True
            if source.kind == "swept" and own["low_hz"] - 3e3 < tone.frequency_hz < own["high_hz"] + 3e3:
                return bool(steady < 0.25 * tone.power or tone.height < 4)
        return False


def find_comb(tones: list[Tone]) -> tuple[float, list[Tone]]:
    """The step that most of these tones are multiples of, and those tones. A square wave has only the odd ones."""
    best: tuple[float, list[Tone]] = 0.0, []
    steps_hz = {
        tone.frequency_hz / order
        for tone in tones[:4]
        for order in range(1, int(tone.frequency_hz / _LEAST_STEP_HZ) + 1)
    }
    for step_hz in sorted(steps_hz, reverse=True):
        teeth = [
            one for one in tones if abs((one.frequency_hz + step_hz / 2) % step_hz - step_hz / 2) < _COMB_TOLERANCE_HZ
        ]
        orders = [round(one.frequency_hz / step_hz) for one in teeth]
        places = (max(orders) - min(orders)) / (2 if all(order % 2 for order in orders) else 1) + 1
        if len(teeth) > max(2, len(best[1])) and len(teeth) > 0.7 * places:
            best = sum(one.frequency_hz for one in teeth) / sum(orders), teeth
    return best


def _runs(flags: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _centroid(powers: Array, frequencies_hz: Array) -> Array:
    centroid: Array = (powers * frequencies_hz).sum(axis=-1) / (powers.sum(axis=-1) + 1e-30)
    return centroid


def _wandering(seen: Spectrogram, is_quiet: Array, steady: Array, floors: Array, tones: list[Tone]) -> list[Source]:
    found, follows = [], is_quiet[1:] & is_quiet[:-1] & (np.diff(seen.times_s) < 1.5 * seen.row_s)
    for first, last in _runs(steady > _HUMP * floors) if follows.sum() >= 100 else ():
        bins = slice(max(0, first - 1), last + 1)
        frequencies_hz, excess = seen.frequencies_hz[bins], np.maximum(seen.powers[:, bins] - floors[bins], 0)
        totals = excess.sum(axis=1)
        power = float(mains.quantile(totals, 0.5))
        lines = [tone.power for tone in tones if frequencies_hz[0] < tone.frequency_hz < frequencies_hz[-1]]
        if np.ptp(frequencies_hz) > _WIDEST_HUMP_HZ or (sum(lines) > 0.85 * power and len(lines) > 1):
            continue
        if mains.quantile(totals[is_quiet], 0.75) - mains.quantile(totals[is_quiet], 0.25) >= 0.5 * power:
            continue  # one line keeps its power as it moves
        track_hz = _centroid(excess**2, frequencies_hz)
        low_hz, lower_hz, upper_hz, high_hz = np.quantile(track_hz[is_quiet], [0.015, 0.25, 0.75, 0.985]).tolist()
        moves_smoothly = np.mean(np.diff(track_hz)[follows] ** 2) < 0.8 * track_hz[is_quiet].var()
        if moves_smoothly and high_hz - low_hz > _LEAST_SPAN_HZ and upper_hz - lower_hz > 0.3 * (high_hz - low_hz):
            figures = {"frequency_hz": round((low_hz + high_hz) / 2), "span_hz": round(high_hz - low_hz)}
            share = float(excess[:, seen.in_band[bins]].sum() / excess.sum())
            found.append(Source("wandering", (low_hz + high_hz) / 2, power, power * share, figures))
    return found


def _sweep_limits(steps: Array, track_hz: Array) -> tuple[float, float]:
    """A boundary-mode converter runs at f = a + b |sin(mains phase)|. That fit also reaches where the ridge is hidden."""
    heights = np.abs(np.sin(np.pi * (steps - np.arange(0, _STEPS, 0.25)[:, None]) / _STEPS))  # by start and step
    slopes = (heights * (track_hz - track_hz.mean())).mean(axis=1) / (heights.var(axis=1) + 1e-12)
    rests = track_hz - slopes[:, None] * heights
    best = int(rests.std(axis=1).argmin())
    low_hz, high_hz = sorted((float(rests[best].mean()), float(rests[best].mean() + slopes[best])))
    if rests[best].std() < _SWEEP_FIT_HZ and low_hz > 0:
        return low_hz, high_hz
    return float(track_hz.min()), float(track_hz.max())


def _swept(seen: Spectrogram, pattern: Array, is_usable: Array) -> tuple[list[Source], Array]:
    """Also gives a flag for each cell of the pattern: whether it is near the ridge."""
    background = np.maximum(mains.running_quantile(pattern, 6, 0.4), mains.quantile(pattern, 0.2))
    heights, bins = pattern / background * is_usable, np.arange(pattern.shape[1])
    peaks = heights.argmax(axis=1)
    away = np.abs(bins - peaks[:, None])
    steps = np.flatnonzero((heights.max(axis=1) > _RIDGE) & (peaks > 0) & (peaks < bins[-1]))
    track_hz = _centroid(np.maximum(pattern - background, 0) * is_usable * (away <= 2), seen.frequencies_hz)
    if len(steps) >= _STEPS // 5:  # a point that is far from both of its neighbours is no part of a ridge
        slopes = np.abs(track_hz[steps] - np.roll(track_hz[steps], 1)) / ((steps - np.roll(steps, 1)) % _STEPS)
        steps = steps[np.minimum(slopes, np.roll(slopes, -1)) < 10e3]
    whole = steps[((away[steps] <= 1) <= is_usable).all(axis=1)]  # beside a comb's tooth, the ridge's place is unsure
    visited, span_hz = np.unique(np.rint(track_hz[steps] / 2e3)), np.ptp(track_hz[steps]) if len(steps) else 0.0
    if (
        len(steps) < _STEPS // 5
        or len(whole) < _STEPS // 8
        or span_hz < _LEAST_SWEEP_HZ
        or len(visited) < min(10, span_hz / 2.5e3)
    ):
        return [], np.zeros(pattern.shape, np.bool_)
    steps, (low_hz, high_hz) = whole, _sweep_limits(whole, track_hz[whole])
    excess = np.maximum(pattern - background, 0)[steps] * (away[steps] <= 3)
    is_hidden = not is_usable.all()  # then the steps that were seen stand for the others
    means = excess.sum(axis=0) / (len(steps) if is_hidden else _STEPS)
    figures = {"low_hz": round(low_hz), "high_hz": round(high_hz)}
    source = Source(
        "swept",
        float(_centroid(means, seen.frequencies_hz)),
        float(means.sum()),
        float(means[seen.in_band].sum()),
        figures,
    )
    return [source], (away <= 6) & (heights.max(axis=1, keepdims=True) > _RIDGE)


def _cyclic(seen: Spectrogram, pattern: Array, floors: Array, is_usable: Array) -> list[Source]:
    is_usable = is_usable & seen.in_band
    swells = (pattern * is_usable).sum(axis=1) / ((floors * is_usable).sum(axis=1) + 1e-30)
    swells = swells[is_usable.sum(axis=1) >= 3]
    if len(swells) < _STEPS / 2:
        return []
    swells /= mains.quantile(swells, 0.3)
    if swells.max() < _LEAST_SWELL or swells.mean() < _LEAST_MEAN_SWELL:
        return []
    power = float((swells.mean() - 1) * floors[seen.in_band].sum())
    return [
        Source("cyclic", float(_centroid((pattern * is_usable).sum(axis=0), seen.frequencies_hz)), power, power, {})
    ]


def _follows_mains(times_s: Array) -> Array:
    """A flag for each burst: whether it is one of a dimmer's impulses, most of which lie whole half cycles apart."""
    apart_s = np.abs(times_s[:, None] - times_s)
    for half_cycle_s in (1 / 100, 1 / 120):
        cycles = np.rint(apart_s / half_cycle_s)
        flags: Array = ((cycles >= 1) & (cycles <= 4) & (np.abs(apart_s - cycles * half_cycle_s) < 3e-4)).any(axis=1)
        if flags.sum() > 0.7 * len(flags):
            return flags
    return np.zeros(len(times_s), np.bool_)


def _bursts(seen: Spectrogram, pattern: Array, steps: Array, is_usable: Array) -> list[Source]:
    if (bins := is_usable & seen.in_band).sum() < 6:
        return []
    expected = np.max([np.roll(pattern[:, bins], away, axis=0) for away in range(-2, 3)], axis=0)[steps]
    loudness, spans = (seen.powers[:, bins] / expected).mean(axis=1), []
    for first, last in _runs(loudness > _BURST):
        start, end = first - _AROUND_BURST, last + _AROUND_BURST
        if start < 0 or end > len(loudness) or (last - first) * seen.row_s > _LONGEST_BURST_S:
            continue
        is_whole = seen.times_s[end - 1] - seen.times_s[start] < (end - start) * seen.row_s
        if is_whole and max(loudness[start : first - 1].mean(), loudness[last + 1 : end].mean()) < 2:
            spans.append(slice(first, last))
    spans = list(compress(spans, ~_follows_mains(seen.times_s[[span.start for span in spans]])))
    if len(spans) < _FEWEST_BURSTS or (rate := len(spans) / (len(loudness) * seen.row_s)) < _LEAST_BURSTS_PER_S:
        return []
    excess = np.sum([(seen.powers[span] - pattern[steps[span]]).sum(axis=0) for span in spans], axis=0)
    excess = np.maximum(excess, 0) * seen.in_band / len(loudness)
    middle_hz, power = float(_centroid(excess, seen.frequencies_hz)), float(excess.sum())
    return [Source("bursts", middle_hz, power, power, {"rate_per_s": round(rate)})]


def analyse(seen: Spectrogram, tones: list[Tone]) -> Analysis | None:
    """`tones` are the peaks of a finer spectrum. None for digital silence."""
    logs = np.log(seen.powers + np.float32(1e-30))
    levels = mains.row_levels(logs[:, seen.in_band])
    if not (weights := mains.quiet_weights(levels)).any():
        return None
    found = mains.find_mains(logs, weights, seen.times_s)
    steps = mains.phase_steps(2 * (found.frequency_hz if found else 0) * (seen.times_s - seen.times_s[0]), _STEPS)
    pattern = mains.pattern_of(*mains.fold(seen.powers, weights, steps, _STEPS))
    floors = mains.running_quantile(mains.quantile(pattern, 0.3), 9, 0.35)
    sources = _wandering(seen, levels < 3 * mains.quantile(levels, 0.5), mains.quantile(pattern, 0.5), floors, tones)

    def clear_of(middles_hz: list[float], reach_hz: float) -> Array:
        return np.asarray((np.abs(seen.frequencies_hz[:, None] - middles_hz) > reach_hz).all(axis=1))

    is_fixed = np.ones(len(floors), np.bool_)
    for one in sources:
        is_fixed &= clear_of([one.frequency_hz], one.figures["span_hz"] / 2 + 5e3)
    if found:
        step_hz, teeth = find_comb(tones)  # it runs on beyond the finer spectrum
        teeth_hz = np.arange(0, seen.frequencies_hz[-1] + step_hz, step_hz).tolist() if teeth else []
        swept, is_near_ridge = _swept(seen, pattern, is_fixed & clear_of(teeth_hz, 2.9e3))
        is_broadband = is_fixed & clear_of([one.frequency_hz for one in tones], 4.5e3) & ~is_near_ridge
        sources += swept + _cyclic(seen, pattern, floors, is_broadband)
    floor = float(floors[seen.in_band].sum())
    sources += [one for one in _bursts(seen, pattern, steps, is_fixed) if one.power > _LEAST_BURST_POWER * floor]
    return Analysis(sources, floor, found.nominal_hz if found else None, pattern, seen.frequencies_hz)


def name_sources(
    tones: list[Tone], analysis: Analysis | None, band_hz: tuple[float, float]
) -> tuple[list[Source], list[Tone]]:
    """All sources, the costliest first; and those of the peaks that are real lines."""

    def in_band(lines: list[Tone]) -> float:
        return sum(one.power for one in lines if band_hz[0] <= one.frequency_hz <= band_hz[1])

    sources = list(analysis.sources) if analysis else []
    wandering = analysis._replace(sources=[one for one in sources if one.kind == "wandering"]) if analysis else None
    step_hz, teeth = find_comb([one for one in tones if not (wandering and wandering.explains(one))])
    real = [one for one in tones if one in teeth or not (analysis and analysis.explains(one))]
    if teeth:
        power, height = sum(one.power for one in teeth), max(one.height for one in teeth)
        sources.append(
            Source("comb", teeth[0].frequency_hz, power, in_band(teeth), {"step_hz": round(step_hz)}, height)
        )
    for one in real:
        is_a_tooth = teeth and abs((one.frequency_hz + step_hz / 2) % step_hz - step_hz / 2) < 4 * _COMB_TOLERANCE_HZ
        if not is_a_tooth:
            figures = {"frequency_hz": round(one.frequency_hz)}
            sources.append(Source("tone", one.frequency_hz, one.power, in_band([one]), figures, one.height))
    return sorted(sources, key=lambda one: (-one.in_band, -one.power)), real
