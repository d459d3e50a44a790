"""The inner product at the heart of every filter here, as LLVM vectors that become AVX or NEON."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridsniff.dsp.jit.functions import aligned
from gridsniff.dsp.stream import Array

TAP_MULTIPLE = 8
_LANES = 2 * TAP_MULTIPLE


def tap_table(rows: Array) -> Array:
    """Lay real taps out for `dot`: each twice, for I and Q, and each row padded to whole vectors."""
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % TAP_MULTIPLE)))
    return aligned(np.repeat(padded, 2, axis=1).astype(np.float32))


def _emit_dot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    samples, table = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2))
    i32, i64 = ir.IntType(32), ir.IntType(64)
    vector = ir.VectorType(ir.FloatType(), _LANES)
    width = builder.extract_value(table.shape, 1)
    sides = (builder.gep(samples.data, [arguments[1]]), builder.gep(table.data, [builder.mul(arguments[3], width)]))
    pointers = [builder.bitcast(side, vector.as_pointer()) for side in sides]
    running = cgutils.alloca_once_value(builder, vector([0.0] * _LANES))
    with cgutils.for_range(builder, builder.udiv(width, i64(_LANES))) as loop:
        left, right = (builder.load(builder.gep(pointer, [loop.index]), align=4) for pointer in pointers)
        product = builder.fmul(left, right, flags=("contract",))
        builder.store(builder.fadd(builder.load(running), product, flags=("contract",)), running)
    total = builder.load(running)
    for lanes in (8, 4, 2):
        masks = (ir.Constant(ir.VectorType(i32, lanes), list(range(first, first + lanes))) for first in (0, lanes))
        total = builder.fadd(*(builder.shuffle_vector(total, total, mask) for mask in masks))
    result = context.make_complex(builder, types.complex64)
    result.real, result.imag = (builder.extract_element(total, i32(n)) for n in range(2))
    return result._getvalue()


def _type_dot(context: Any, samples: Any, start: Any, table: Any, row: Any) -> Any:
    if samples.dtype != types.complex64 or samples.layout != "C":
        return None
    return types.complex64(samples, types.int64, table, types.int64), _emit_dot


# For kernels: dot(samples, start, table, row) weighs the complex64 samples from `start` by one row. No bounds check.
dot = intrinsic(_type_dot)
