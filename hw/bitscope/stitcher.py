"""Makes one stream of several scopes' windows: one clock, one gain, no offset, and every gap reported."""

import math
import statistics
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from gridsniff.dsp.blocks.retime import retime
from gridsniff.dsp.blocks.upsampler import upsampled
from gridsniff.dsp.stream import Array, SampleBlock
from gridsniff.hw.bitscope.alignment import Match, align
from gridsniff.hw.bitscope.schedule import LEAST_OVERLAP_S
from gridsniff.hw.bitscope.scope import Samples, Window

_HOST_DOUBT_S = 0.004
_CLOCKS_DOUBT_S = 0.001  # where two scopes' clocks foretell the seam, and their last one matched
_LARGEST_CLOCK_ERROR = 500e-6
_FADE = np.linspace(0, 1, 32, dtype=np.float32)


def to_volts(samples: Samples, offset_v: float, weight: float) -> tuple[Array, float]:
    """Less the scope's offset, which is returned too, after these samples have had their `weight` in it."""
    if samples.volts:
        volts = np.frombuffer(samples.volts, np.float64).astype(np.float32)
    else:
        volts = (np.frombuffer(samples.codes, np.uint8) - np.float32(127.5)) * np.float32(samples.span_v / 256)
    offset_v += (float(volts.sum()) / len(volts) - offset_v) * weight
    return volts - np.float32(offset_v), offset_v


def warm_up() -> None:
    """Compiles the kernels now, and not while windows wait."""
    noise = np.random.default_rng(0).standard_normal(1024, np.float32)
    upsampled(to_volts(Samples(bytes(256), 1.0), 0.0, 1.0)[0], 4)
    align(noise, retime(noise, 256.0, 1.0, 512), 256.0, 200, 250e3)


@dataclass
class _Calibration:
    step: float = 1.0  # stream samples for each of this scope's
    gain: float = 1.0
    offset_v: float = 0.0
    windows: int = 0


@dataclass
class _Bond:
    """What the seams from one scope to another have shown."""

    moment_s: tuple[float, float] | None = None  # the last one, by each scope's clock
    clock_ratios: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    clock_ratio: float = 1.0  # their median
    gains: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    matched: bool = False  # the last one

    def learn(self, earlier: Window, later: Window, match: Match, rate_hz: float) -> None:
        if 0.7 < match.gain < 1.4:
            self.gains.append(match.gain)
        if earlier.own_start_s is None or later.own_start_s is None:
            return
        moment_s = earlier.own_start_s + match.earlier_at / rate_hz, later.own_start_s + match.later_at / rate_hz
        if self.moment_s and moment_s[1] > self.moment_s[1]:
            ratio = (moment_s[0] - self.moment_s[0]) / (moment_s[1] - self.moment_s[1])
            if abs(ratio - 1) < _LARGEST_CLOCK_ERROR:
                self.clock_ratios.append(ratio)
                self.clock_ratio = statistics.median(self.clock_ratios)
        self.moment_s = moment_s

    def predict_s(self, earlier: Window, later: Window) -> float | None:
        """How long after the earlier window's start the later one's is."""
        if not self.moment_s or not self.clock_ratios or earlier.own_start_s is None or later.own_start_s is None:
            return None
        return self.moment_s[0] + (later.own_start_s - self.moment_s[1]) * self.clock_ratio - earlier.own_start_s


@dataclass
class _Placed:
    """The newest window, held until the next shows where the seam is."""

    window: Window
    volts: Array
    position: float  # of its first sample in the stream
    step: float
    index: int  # of `samples`
    samples: Array
    seam: str
    lost: int = 0

    @property
    def end(self) -> int:
        return self.index + len(self.samples)


class Stitcher:
    """Block times are host times, like the windows'."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._scopes = defaultdict[str, _Calibration](_Calibration)
        self._bonds = defaultdict[tuple[str, str], _Bond](_Bond)
        self._last: _Placed | None = None
        self.seams: Counter[str] = Counter()
        warm_up()

    def add(self, window: Window) -> list[SampleBlock]:
        own = self._scopes[window.scope]
        own.windows += 1
        volts, own.offset_v = to_volts(window.samples, own.offset_v, 1 / min(own.windows, 64))
        if window.rate_hz:
            volts = upsampled(volts, round(window.rate_hz / (self._rate_hz - window.rate_hz)))
        last = self._last
        if last is None:
            self._last = self._place(window, volts, 0.0, "start")
            return []
        position, seam = self._locate(last, window, volts)
        if seam == "gap":
            position = max(round(position), last.end + 1)
        placed = self._place(window, volts, position, seam)
        start = max(placed.index, last.index)
        if seam != "gap" and (placed.end <= last.end or last.end - start < len(_FADE)):
            return []  # it adds nothing
        self.seams[seam] += 1
        blocks = self._emit(last, last.end if seam == "gap" else (start + last.end - len(_FADE)) // 2)
        if seam == "gap":
            placed.lost = placed.index - last.end
        else:
            placed.samples, placed.index = placed.samples[last.index - placed.index :], last.index
            placed.samples[: len(_FADE)] += (last.samples[: len(_FADE)] - placed.samples[: len(_FADE)]) * _FADE[::-1]
        self._last = placed
        return blocks

    def flush(self) -> list[SampleBlock]:
        """Hand on the held window. The next will follow a gap."""
        return self._emit(self._last, self._last.end) if self._last else []

    def start_again(self) -> None:
        """Count from zero, with what is known of the scopes."""
        self._last = None

    def _locate(self, last: _Placed, window: Window, volts: Array) -> tuple[float, str]:
        earlier, rate_hz = last.window, self._rate_hz
        bond = self._bonds[earlier.scope, window.scope]
        delay_s, safe_s, doubt_s = window.start_s - earlier.start_s, LEAST_OVERLAP_S / 2, _HOST_DOUBT_S
        predicted_s = bond.predict_s(earlier, window)
        if predicted_s is not None and abs(predicted_s - delay_s) < _HOST_DOUBT_S / 2:
            delay_s, safe_s, doubt_s = predicted_s, safe_s / 4, _CLOCKS_DOUBT_S if bond.matched else doubt_s
        held = len(last.samples) > len(_FADE)
        match = align(last.volts, volts, delay_s * rate_hz, round(doubt_s * rate_hz), rate_hz) if held else None
        bond.matched = match is not None
        if match:
            bond.learn(earlier, window, match, rate_hz)
            self._calibrate(earlier.scope, window.scope, bond)
            into_later = match.later_at * self._scopes[window.scope].step
            return last.position + match.earlier_at * last.step - into_later, "aligned"
        # Where nothing matches the line is quiet, and a seam by the clocks alone cuts no frame.
        overlaps = held and len(last.volts) / rate_hz - delay_s > safe_s + len(_FADE) / rate_hz
        return last.position + delay_s * rate_hz * last.step, "timed" if overlaps else "gap"

    def _calibrate(self, earlier: str, later: str, bond: _Bond) -> None:
        """Match the later scope to the earlier one, and keep the average scope at 1."""
        if bond.clock_ratios:
            self._scopes[later].step = self._scopes[earlier].step * bond.clock_ratio
        if bond.gains:
            self._scopes[later].gain = self._scopes[earlier].gain * statistics.median(bond.gains)
        step = sum(scope.step for scope in self._scopes.values()) / len(self._scopes)
        gain = sum(scope.gain for scope in self._scopes.values()) / len(self._scopes)
        for scope in self._scopes.values():
            scope.step /= step
            scope.gain /= gain

    def _place(self, window: Window, volts: Array, position: float, seam: str) -> _Placed:
        own = self._scopes[window.scope]
        index = math.ceil(position)
        count = max(1, int(position + (len(volts) - 1) * own.step) - index + 1)
        samples = retime(volts, (index - position) / own.step, 1 / own.step, count, own.gain)
        return _Placed(window, volts, position, own.step, index, samples, seam)

    def _emit(self, placed: _Placed, until: int) -> list[SampleBlock]:
        count, window = until - placed.index, placed.window
        if count <= 0:
            return []
        into = placed.index - placed.position
        mark = {
            "core:label": window.scope,
            "gridsniff:scope": window.scope,
            "gridsniff:seam": placed.seam,
            "gridsniff:window_lead": round(into),
            "gridsniff:window_count": len(placed.volts),
        }
        time_s, clipped = window.start_s + into / self._rate_hz, -(-window.samples.clipped * count // len(placed.volts))
        block = SampleBlock(
            placed.samples[:count], self._rate_hz, 0.0, "V", placed.index, time_s, placed.lost, clipped, (mark,)
        )
        placed.samples, placed.index, placed.lost = placed.samples[count:], until, 0
        return [block]
