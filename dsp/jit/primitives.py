"""What kernels call most, written straight into LLVM's code. numba would compile each afresh for every type."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_ALIGNMENT = 64  # the widest vector


def _allocator(zeroed: bool) -> Any:
    def typed(typing: Any, shape: Any, kind: Any) -> Any:
        is_tuple = isinstance(shape, types.BaseTuple)
        size_types = list(shape) if is_tuple else [shape]
        array_type = types.Array(kind.dtype, len(size_types), "C")

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = cgutils.unpack_tuple(builder, arguments[0]) if is_tuple else arguments[:1]
            sizes = [context.cast(builder, *size, types.intp) for size in zip(given, size_types, strict=True)]
            item, array = context.get_data_type(kind.dtype), context.make_array(array_type)(context, builder)
            spans = [
                context.get_constant(types.intp, np.dtype(str(kind.dtype)).itemsize)
            ]  # the strides, after the whole
            for size in reversed(sizes):
                with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, size)):
                    context.call_conv.return_user_exc(builder, ValueError, ("an array's size is negative",))
                spans.insert(0, builder.mul(spans[0], size))
            memory = context.nrt.meminfo_alloc_aligned(builder, spans[0], _ALIGNMENT)
            data = context.nrt.meminfo_data(builder, memory)
            if zeroed:
                cgutils.memset(builder, data, spans[0], 0)
            data = builder.bitcast(data, item.as_pointer())
            context.populate_array(array, data=data, shape=sizes, strides=spans[1:], itemsize=spans[-1], meminfo=memory)
            return array._getvalue()

        return array_type(shape, kind), emit

    return intrinsic(typed)


def _chooser(comparison: str) -> Any:
    def typed(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_pairs(first, second)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(kind, types.Float):
                compare = builder.fcmp_ordered
            else:
                compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            return builder.select(compare(comparison, arguments[1], arguments[0]), arguments[1], arguments[0])

        return kind(kind, kind), emit

    return intrinsic(typed)


def complex_product(builder: Any, first: Any, second: Any) -> Any:
    (a, b), (c, d) = (cgutils.unpack_tuple(builder, value, 2) for value in (first, second))
    real, imag = (
        builder.fsub(builder.fmul(a, c), builder.fmul(b, d)),
        builder.fadd(builder.fmul(a, d), builder.fmul(b, c)),
    )
    return cgutils.make_anonymous_struct(builder, [real, imag])


# Each takes two arguments.
STAND_INS = {np.empty: _allocator(False), np.zeros: _allocator(True), min: _chooser("<"), max: _chooser(">")}
