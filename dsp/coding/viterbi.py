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
    metrics, scores, decisions = (
        context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3)
    )
    i16, i32, i64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
    half = ir.VectorType(i16, 32)

    def shuffle(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(i32, 32), lanes))

    def element(array: Any, kind: Any, index: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, kind.as_pointer()), [index])

    def branches(step: Any) -> Any:
        """The step's four scores fill the vector first, so that each lane picks from close by."""
        lane = builder.insert_element(ir.VectorType(i64, 8)(None), builder.load(element(scores, i64, step)), i32(0))
        spread = builder.bitcast(builder.shuffle_vector(lane, lane, ir.VectorType(i32, 8)([0] * 8)), half)
        return shuffle(spread, spread, [j // 8 * 8 + 2 * int(x) + int(y) for j, (x, y) in enumerate(BUTTERFLY_BITS.T)])

    def survivor(from_low: Any, from_high: Any) -> tuple[Any, Any]:
        high_wins = builder.icmp_signed(">", from_high, from_low)
        return builder.select(high_wins, from_high, from_low), builder.bitcast(high_wins, i32)

    stored = [element(metrics, half, i64(n)) for n in range(2)]
    live = [cgutils.alloca_once_value(builder, builder.load(pointer, align=2)) for pointer in stored]
    with cgutils.for_range(builder, arguments[4]) as loop:
        branch = branches(loop.index)
        low, high = (builder.load(pointer) for pointer in live)
        even, even_mask = survivor(builder.add(low, branch), builder.sub(high, branch))
        odd, odd_mask = survivor(builder.sub(low, branch), builder.add(high, branch))
        word = builder.bitcast(element(decisions, i64, builder.add(arguments[3], loop.index)), i32.as_pointer())
        for n, mask in enumerate((even_mask, odd_mask)):
            builder.store(mask, builder.gep(word, [i32(n)]))
        for n, pointer in enumerate(live):
            builder.store(shuffle(even, odd, [16 * n + lane // 2 + 32 * (lane % 2) for lane in range(32)]), pointer)
    for source, target in zip(live, stored, strict=True):
        builder.store(builder.load(source), target, align=2)
    return context.get_dummy_value()


def _type_steps(context: Any, metrics: Any, scores: Any, decisions: Any, start: Any, count: Any) -> Any:
    return types.void(metrics, scores, decisions, types.int64, types.int64), _emit_steps


_steps = intrinsic(_type_steps)


@kernel
def _forward(metrics: Array, soft: Array) -> Array:
    """One word a step: bit j tells where state 2j came from, bit 32+j where state 2j+1 did."""
    decisions, scores = np.empty(len(soft) // 2, np.int64), np.empty(4 * _RUN, np.int16)
    for start in range(0, len(decisions), _RUN):
        count, own = min(_RUN, len(decisions) - start), soft[2 * start :]
        for n in range(count):  # for the output pairs 00, 01, 10 and 11
            x, y = own[2 * n], own[2 * n + 1]
            scores[4 * n], scores[4 * n + 1], scores[4 * n + 2], scores[4 * n + 3] = x + y, x - y, y - x, -x - y
        _steps(metrics, scores, decisions, start, count)
        reference = metrics[0]
        for state in range(STATES):
            metrics[state] -= reference
    return decisions


@kernel
def _before(decisions: Array, places: Array, step: int, place: int) -> int:
    """A place is a state's bit in a word of decisions. Notes this step's, and gives the one before it."""
    places[np.uint64(step)] = place
    word: int = decisions[np.uint64(step)]
    return (place >> 1 & 15 | (place & 1) << 5) | (word >> (place & 63) & 1) << 4


@kernel
def _trace_back(decisions: Array, state: int) -> Array:
    """Each step waits for the last, so both halves are traced at once. The true path is then followed until it meets the guess."""
    places, half = np.empty(len(decisions), np.uint8), len(decisions) // 2
    place, guess, step = state >> 1 | (state & 1) << 5, 0, len(decisions) - 1
    for early in range(half - 1, -1, -1):
        place, guess, step = _before(decisions, places, step, place), _before(decisions, places, early, guess), step - 1
    while step >= half or (step >= 0 and places[step] != place):
        place, step = _before(decisions, places, step, place), step - 1
    for n in range(len(places)):
        places[n] >>= 5
    return places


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
def _decode_block(levels: Array) -> Array:
    metrics = np.zeros(STATES, np.int16)
    metrics[0] = 8000
    return _trace_back(_forward(metrics, levels), 0)


@kernel
def decode_floats(soft: Array) -> Array:
    return _decode_block(quantize(soft))


def decode(soft: Array) -> Array:
    """Decode a block that starts and ends in state zero."""
    if soft.dtype.kind == "f":
        return decode_floats(np.ascontiguousarray(soft, np.float32))
    return _decode_block(_as_levels(soft))


class StreamDecoder:
    """Decodes an endless stream, holding back the newest bits until they have settled."""

    def __init__(self) -> None:
        self._metrics = np.zeros(STATES, np.int16)
        self._unsettled: Array = np.empty(0, np.int64)

    def process(self, soft: Array, last: bool = False) -> Array:
        decisions = np.concatenate((self._unsettled, _forward(self._metrics, _as_levels(soft))))
        settled = len(decisions) if last else max(0, len(decisions) - _TRACEBACK)
        self._unsettled = decisions[settled:]
        return _trace_back(decisions, int(self._metrics.argmax()))[:settled]
