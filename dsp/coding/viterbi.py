"""Soft Viterbi decoding of the K=7 code. A positive soft value means bit 0; zero means erased.

The add-compare-select step is written as target-neutral LLVM vectors of int16, which become AVX or NEON.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridsniff.dsp.coding.convolutional import BUTTERFLY_BITS, STATES
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_TYPICAL_SOFT = 32  # leaves int8 room for values four times the mean
_RUN = 64  # steps between renormalisations: 64 x 254 and the spread of the metrics fit in int16
_TRACEBACK = 192  # deep enough for the code punctured to 7/8


def _emit_steps(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    metrics, words = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(2))
    i32, i64, half = ir.IntType(32), ir.IntType(64), ir.VectorType(ir.IntType(16), 32)
    octets = ir.VectorType(ir.IntType(8), STATES)
    starts, count = cgutils.unpack_tuple(builder, arguments[2]), arguments[3]

    def shuffle(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(i32, len(lanes))(lanes))

    def survivor(from_low: Any, from_high: Any) -> tuple[Any, Any]:
        """The better metric, and a margin that is negative where the high state wins."""
        best = builder.select(builder.icmp_signed(">", from_high, from_low), from_high, from_low)
        return best, builder.sub(from_low, from_high)

    def signs_in_turn(even: Any, odd: Any) -> Any:
        """Each margin's upper byte has its sign, so one lane can hold two states'."""
        upper_bytes = builder.or_(builder.lshr(even, half([8] * 32)), builder.and_(odd, half([-256] * 32)))
        return builder.bitcast(builder.icmp_signed("<", builder.bitcast(upper_bytes, octets), octets(None)), i64)

    def step(word: Any, own: list[Any]) -> None:
        # Each group of eight lanes picks from its own copy of the word: moves between groups are slow on AVX2.
        one = builder.bitcast(builder.load(word), ir.VectorType(i64, 1))
        scores = builder.bitcast(shuffle(one, one, [0] * 8), half)
        picks = [lane // 8 * 8 + 2 * int(x) + int(y) for lane, (x, y) in enumerate(BUTTERFLY_BITS.T)]
        branch, (low, high) = shuffle(scores, scores, picks), map(builder.load, own)
        even, even_margin = survivor(builder.add(low, branch), builder.sub(high, branch))
        odd, odd_margin = survivor(builder.sub(low, branch), builder.add(high, branch))
        builder.store(signs_in_turn(even_margin, odd_margin), word)
        for n, pointer in enumerate(own):
            builder.store(shuffle(even, odd, [16 * n + lane // 2 + 32 * (lane % 2) for lane in range(32)]), pointer)

    def renormalise(own: list[Any]) -> None:
        reference = shuffle(low := builder.load(own[0]), low, [0] * 32)
        for pointer in own:
            builder.store(builder.sub(builder.load(pointer), reference), pointer)

    stored = [builder.gep(builder.bitcast(metrics.data, half.as_pointer()), [i64(n)]) for n in range(2 * len(starts))]
    live = [cgutils.alloca_once_value(builder, builder.load(pointer, align=2)) for pointer in stored]
    chains = [(start, live[2 * n : 2 * n + 2]) for n, start in enumerate(starts)]
    with cgutils.for_range_slice(builder, i64(0), count, i64(_RUN)) as (first, _):
        end = builder.add(first, i64(_RUN))
        with cgutils.for_range(
            builder, builder.select(builder.icmp_signed("<", end, count), end, count), first
        ) as loop:
            for start, own in chains:
                step(builder.gep(words.data, [builder.add(start, loop.index)]), own)
        for _, own in chains:
            renormalise(own)
    for source, target in zip(live, stored, strict=True):
        builder.store(builder.load(source), target, align=2)
    return context.get_dummy_value()


def _type_steps(context: Any, metrics: Any, words: Any, starts: Any, count: Any) -> Any:
    return types.void(metrics, words, types.UniTuple(types.int64, len(starts)), types.int64), _emit_steps


# _steps(metrics, words, starts, count) runs `count` steps from each start, each with a row of metrics of its own.
_steps = intrinsic(_type_steps)


@kernel
def _score(soft: Array, words: Array, start: int) -> None:
    """Until its step, a word holds the int16 scores of the output pairs 00, 01, 10 and 11."""
    source, target = soft[2 * start :], words[start:]
    for n in range(len(target)):
        alike, apart = source[2 * n] + source[2 * n + 1], source[2 * n] - source[2 * n + 1]
        target[n] = alike & 0xFFFF | (apart & 0xFFFF) << 16 | (-apart & 0xFFFF) << 32 | -alike << 48


@kernel
def _forward(metrics: Array, soft: Array) -> Array:
    """One word a step: bit j tells where state j came from."""
    words = np.empty(len(soft) // 2, np.int64)
    _score(soft, words, 0)
    _steps(metrics, words, (0,), len(words))
    return words


@kernel
def _forward_in_halves(metrics: Array, soft: Array, words: Array) -> Array:
    """The same into `words`, for long runs. Each step waits for the last, so both halves go at once.

    The later half starts from the metrics that a short run-up gives, and is done again unless they prove right.
    """
    both = np.zeros((2, STATES), np.int16)
    half, guess = (len(words) + 1) // 2, np.zeros(STATES, np.int16)
    _forward(guess, soft[2 * max(0, half - _TRACEBACK) : 2 * half])
    for state in range(STATES):
        both[0, state], both[1, state] = metrics[state], guess[state]
    _score(soft, words, 0)
    _steps(both, words, (0, half), len(words) - half)
    _steps(both, words, (len(words) - half,), len(words) % 2)
    was_right = True
    for state in range(STATES):
        was_right &= both[0, state] == guess[state]
    if not was_right:
        _score(soft, words, half)
        _steps(both, words, (half,), len(words) - half)
    for state in range(STATES):
        metrics[state] = both[1 if was_right else 0, state]
    return words


@kernel
def _before(decisions: Array, states: Array, step: int, state: int) -> int:
    """Notes this step's state, and gives the one before it."""
    states[np.uint64(step)] = state
    word: int = decisions[np.uint64(step)]
    return state >> 1 | (word >> (state & 63) & 1) << 5


@kernel
def _trace_back(decisions: Array, state: int) -> Array:
    """Each step waits for the last, so both halves are traced at once. The true path is then followed until it meets the guess."""
    states, half = np.empty(len(decisions), np.uint8), len(decisions) // 2
    guess, step = 0, len(decisions) - 1
    for early in range(half - 1, -1, -1):
        state, guess, step = _before(decisions, states, step, state), _before(decisions, states, early, guess), step - 1
    while step >= half or (step >= 0 and states[step] != state):
        state, step = _before(decisions, states, step, state), step - 1
    for n in range(len(states)):
        states[n] &= 1
    return states


@kernel
def quantize(soft: Array) -> Array:
    """Scale float32 soft values to int8 by their own mean size."""
    total = np.float32(1e-30)
    for n in range(len(soft)):
        total += abs(soft[n])
    scale = np.float32(_TYPICAL_SOFT * len(soft)) / total
    levels = np.empty(len(soft), np.int8)
    for n in range(len(soft)):
        levels[n] = np.int32(np.rint(max(np.float32(-127), min(np.float32(127), soft[n] * scale))))
    return levels


def _as_levels(soft: Array) -> Array:
    return np.ascontiguousarray(soft) if soft.dtype == np.int8 else quantize(np.ascontiguousarray(soft, np.float32))


@kernel
def _from_zero() -> Array:
    metrics = np.zeros(STATES, np.int16)
    metrics[0] = 8000
    return metrics


@kernel
def decode_floats(soft: Array) -> Array:
    return _trace_back(_forward(_from_zero(), quantize(soft)), 0)


@kernel
def _decode_levels(levels: Array) -> Array:
    return _trace_back(_forward_in_halves(_from_zero(), levels, np.empty(len(levels) // 2, np.int64)), 0)


def decode(soft: Array) -> Array:
    """Decode a block that starts and ends in state zero."""
    if soft.dtype.kind == "f":
        return decode_floats(np.ascontiguousarray(soft, np.float32))
    return _decode_levels(_as_levels(soft))


class StreamDecoder:
    """Decodes an endless stream, holding back the newest bits until they have settled."""

    def __init__(self) -> None:
        self._metrics = np.zeros(STATES, np.int16)
        self._unsettled: Array = np.empty(0, np.int64)

    def process(self, soft: Array, last: bool = False) -> Array:
        decisions = np.empty((held := len(self._unsettled)) + len(soft) // 2, np.int64)
        decisions[:held] = self._unsettled
        _forward_in_halves(self._metrics, _as_levels(soft), decisions[held:])
        settled = len(decisions) if last else max(0, len(decisions) - _TRACEBACK)
        self._unsettled = decisions[settled:].copy()
        return _trace_back(decisions, int(self._metrics.argmax()))[:settled]
