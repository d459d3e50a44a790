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
    metrics, soft, decisions = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(3))
    i16, i32, i64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
    half = ir.VectorType(i16, 32)

    def shuffle(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(i32, 32), lanes))

    def weighted(step: Any, output: int) -> Any:
        value = builder.load(builder.gep(soft.data, [builder.add(builder.add(step, step), i64(output))]))
        lane = builder.insert_element(half(None), builder.sext(value, i16), i32(0))
        return builder.mul(shuffle(lane, lane, [0] * 32), half([1 - 2 * int(bit) for bit in BUTTERFLY_BITS[output]]))

    def survivor(from_low: Any, from_high: Any) -> tuple[Any, Any]:
        high_wins = builder.icmp_signed(">", from_high, from_low)
        return builder.select(high_wins, from_high, from_low), builder.zext(builder.bitcast(high_wins, i32), i64)

    stored = [builder.gep(builder.bitcast(metrics.data, half.as_pointer()), [i64(n)]) for n in range(2)]
    live = [cgutils.alloca_once_value(builder, builder.load(pointer, align=2)) for pointer in stored]
    with cgutils.for_range(builder, arguments[4], start=arguments[3]) as loop:
        branch = builder.add(weighted(loop.index, 0), weighted(loop.index, 1))
        low, high = (builder.load(pointer) for pointer in live)
        even, even_mask = survivor(builder.add(low, branch), builder.sub(high, branch))
        odd, odd_mask = survivor(builder.sub(low, branch), builder.add(high, branch))
        builder.store(builder.or_(even_mask, builder.shl(odd_mask, i64(32))), builder.gep(decisions.data, [loop.index]))
        for n, pointer in enumerate(live):
            builder.store(shuffle(even, odd, [16 * n + lane // 2 + 32 * (lane % 2) for lane in range(32)]), pointer)
    for source, target in zip(live, stored, strict=True):
        builder.store(builder.load(source), target, align=2)
    return context.get_dummy_value()


def _type_steps(context: Any, metrics: Any, soft: Any, decisions: Any, start: Any, stop: Any) -> Any:
    return types.void(metrics, soft, decisions, types.int64, types.int64), _emit_steps


_steps = intrinsic(_type_steps)


@kernel
def _forward(metrics: Array, soft: Array) -> Array:
    """One word a step: bit j tells where state 2j came from, bit 32+j where state 2j+1 did."""
    decisions = np.empty(len(soft) // 2, np.int64)
    for start in range(0, len(decisions), _RUN):
        _steps(metrics, soft, decisions, start, min(start + _RUN, len(decisions)))
        reference = metrics[0]
        for state in range(STATES):
            metrics[state] -= reference
    return decisions


@kernel
def _trace_back(decisions: Array, state: int) -> Array:
    bits = np.empty(len(decisions), np.uint8)
    place = state >> 1 | (state & 1) << 5
    for step in range(len(decisions) - 1, -1, -1):
        bits[step] = place >> 5
        place = (place >> 1 & 15 | (place & 1) << 5) | (decisions[step] >> (place & 63) & 1) << 4
    return bits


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
