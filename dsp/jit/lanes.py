"""Sixteen float32 or complex64 values as one, for kernels. They are LLVM's vectors, and become AVX or NEON.

They take `+`, `-` and `*` with each other and with numbers; complex ones have `.real` and `.imag`. An array is addressed
by its flat index, whatever its shape. Only the shared kernels, in blocks/, coding/ and line/, use them.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils

LANES = 16
_I32, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), LANES)


class _RealType(types.Type):  # type: ignore[misc]
    pass


class _ComplexType(types.Type):  # type: ignore[misc]
    pass


_REAL, _COMPLEX = _RealType("real lanes"), _ComplexType("complex lanes")
_KINDS = {types.float32: _REAL, types.complex64: _COMPLEX}


@extending.register_model(_RealType)
class _RealModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@extending.register_model(_ComplexType)
class _ComplexModel(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("real", _REAL), ("imag", _REAL)])


for _name in ("real", "imag"):
    extending.make_attribute_wrapper(_ComplexType, _name, _name)

Parts = list[Any]  # one LLVM vector if real, two if complex


class _Code(NamedTuple):
    """An operation's means of writing itself. An argument is a pair of its numba type and its LLVM value."""

    context: Any
    builder: Any

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))

    def call(self, name: str, vectors: Parts) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return self.builder.call(function, vectors)

    def zipped(self, first: Any, second: Any, run: int = 1) -> Parts:
        order = [n // (2 * run) * run + n % run + LANES * (n // run % 2) for n in range(2 * LANES)]
        return [self.shuffle(first, second, order[half : half + LANES]) for half in (0, LANES)]

    def unzipped(self, first: Any, second: Any, run: int = 1) -> Parts:
        return [self.shuffle(first, second, [n for n in range(2 * LANES) if n // run % 2 == odd]) for odd in (0, 1)]

    def parts(self, argument: Any) -> Parts:
        """A number fills every lane."""
        (kind, value), builder = argument, self.builder
        if kind in (_REAL, _COMPLEX):
            return [value] if kind == _REAL else cgutils.unpack_tuple(builder, value, 2)
        is_complex = isinstance(kind, types.Complex)
        value = self.context.cast(builder, value, kind, types.complex64 if is_complex else types.float32)
        numbers = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
        firsts = [builder.insert_element(_VECTOR(ir.Undefined), number, _I32(0)) for number in numbers]
        return [self.shuffle(first, first, [0] * LANES) for first in firsts]

    def whole(self, parts: Parts) -> Any:
        return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(self.builder, parts)

    def pointers(self, array: Any, index: Any, count: int = LANES) -> Parts:
        builder, model = self.builder, self.context.data_model_manager[array[0]]
        start = self.context.cast(builder, index[1], index[0], types.intp)
        for edge in (start, builder.add(start, start.type(count - 1))) if config.BOUNDSCHECK else ():
            cgutils.do_boundscheck(self.context, builder, edge, model.get(builder, array[1], "nitems"))
        first = builder.bitcast(builder.gep(model.get(builder, array[1], "data"), [start]), _VECTOR.as_pointer())
        return [first] if array[0].dtype == types.float32 else [first, builder.gep(first, [_I32(1)])]


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """`result` gives the type that is returned, from those of the arguments."""

    def decorate(write: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = write(_Code(context, builder), *zip(signature.args, values, strict=True))
            return context.get_dummy_value() if value is None else value

        @wraps(write)
        def typed(typing: Any, *kinds: Any) -> Any:
            if any(
                isinstance(kind, types.Array) and (kind.layout != "C" or kind.dtype not in _KINDS) for kind in kinds
            ):
                return None
            return result(*kinds)(*kinds), emit

        return extending.intrinsic(typed)

    return decorate


def _widest(*kinds: Any) -> Any:
    return _COMPLEX if any(isinstance(kind, _ComplexType | types.Complex) for kind in kinds) else _REAL


def _number(kind: Any) -> Any:
    return types.float32 if kind == _REAL else types.complex64


def _two(kind: Any, *others: Any) -> Any:
    return types.UniTuple(kind, 2)


@_operation(lambda array, index: _KINDS[array.dtype])
def load(code: _Code, array: Any, index: Any) -> Any:
    loaded = [code.builder.load(pointer, align=4) for pointer in code.pointers(array, index)]
    return code.whole(code.unzipped(*loaded) if len(loaded) == 2 else loaded)


@_operation(lambda *kinds: types.void)
def store(code: _Code, array: Any, index: Any, values: Any) -> None:
    parts = code.parts(values)
    for part, pointer in zip(
        code.zipped(*parts) if len(parts) == 2 else parts, code.pointers(array, index), strict=True
    ):
        code.builder.store(part, pointer, align=4)


@_operation(lambda *kinds: types.void)
def store_interleaved(code: _Code, array: Any, index: Any, strands: Any) -> None:
    """A lane from each of two or three real strands in turn."""
    parts = cgutils.unpack_tuple(code.builder, strands[1])
    front, back = (code.shuffle(parts[a], parts[b], list(range(2 * LANES))) for a, b in ((0, 1), (-1, -1)))
    order = [LANES * strand + lane for lane in range(LANES) for strand in range(len(parts))]
    interleaved, (pointer,) = code.shuffle(front, back, order), code.pointers(array, index, len(order))
    code.builder.store(interleaved, code.builder.bitcast(pointer, interleaved.type.as_pointer()), align=4)


@_operation(lambda array, index: _COMPLEX)
def load_split(code: _Code, array: Any, index: Any) -> Any:
    """From a complex array in which each run of lanes has its real parts first. That saves shuffling them."""
    return code.whole([code.builder.load(pointer, align=4) for pointer in code.pointers(array, index)])


@_operation(lambda *kinds: types.void)
def store_split(code: _Code, array: Any, index: Any, values: Any) -> None:
    for part, pointer in zip(code.parts(values), code.pointers(array, index), strict=True):
        code.builder.store(part, pointer, align=4)


@_operation(_widest)
def filled(code: _Code, number: Any) -> Any:
    return code.whole(code.parts(number))


@_operation(lambda real, imag: _COMPLEX)
def paired(code: _Code, real: Any, imag: Any) -> Any:
    return code.whole(code.parts(real) + code.parts(imag))


@_operation(_widest)
def conjugate(code: _Code, values: Any) -> Any:
    real, imag = code.parts(values)
    return code.whole([real, code.builder.fneg(imag)])


@_operation(lambda values: _REAL)
def power(code: _Code, values: Any) -> Any:
    return code.builder.fadd(*(code.builder.fmul(part, part) for part in code.parts(values)))


@_operation(lambda values: _REAL)
def root(code: _Code, values: Any) -> Any:
    return code.call("sqrt", code.parts(values))


@_operation(lambda *kinds: _REAL)
def signed(code: _Code, sizes: Any, signs: Any) -> Any:
    return code.call("copysign", code.parts(sizes) + code.parts(signs))


@_operation(lambda *kinds: _REAL)
def larger(code: _Code, one: Any, other: Any) -> Any:
    both = code.parts(one) + code.parts(other)
    return code.builder.select(code.builder.fcmp_ordered(">", *both), *both)


@_operation(lambda *kinds: _REAL)
def where_above(code: _Code, values: Any, limit: Any, above: Any, otherwise: Any) -> Any:
    is_above = code.builder.fcmp_ordered(">", *code.parts(values), *code.parts(limit))
    return code.builder.select(is_above, *code.parts(above), *code.parts(otherwise))


@_operation(_number)
def total(code: _Code, values: Any) -> Any:
    parts = code.parts(values)
    for half in (8, 4, 2, 1):
        halves = list(range(half)), list(range(half, 2 * half))
        parts = [code.builder.fadd(*(code.shuffle(part, part, lanes) for lanes in halves)) for part in parts]
    return code.whole([code.builder.extract_element(part, _I32(0)) for part in parts])


def _regrouped(code: _Code, one: Any, other: Any, regroup: Callable[[Any, Any], Parts]) -> Any:
    results = zip(*map(regroup, code.parts(one), code.parts(other)), strict=True)
    return code.context.make_tuple(code.builder, _two(one[0]), [code.whole(list(parts)) for parts in results])


@_operation(_two)
def zipped(code: _Code, one: Any, other: Any) -> Any:
    """A lane from each in turn."""
    return _regrouped(code, one, other, code.zipped)


@_operation(_two)
def zipped_in_fours(code: _Code, one: Any, other: Any) -> Any:
    return _regrouped(code, one, other, lambda first, second: code.zipped(first, second, 4))


@_operation(_two)
def unzipped(code: _Code, one: Any, other: Any) -> Any:
    """The even lanes of both, and the odd ones."""
    return _regrouped(code, one, other, code.unzipped)


@_operation(_widest)
def folded(code: _Code, one: Any, other: Any) -> Any:
    """Real lanes that hold I and Q side by side, with each two neighbouring values added: `one`'s first."""
    return code.builder.fadd(*code.unzipped(one[1], other[1], 2))


def _arithmetic(builder: Any, name: str, left: Parts, right: Parts) -> Parts:
    step = getattr(builder, name)
    if name == "fmul" and len(left) == len(right) == 2:
        (a, b), (c, d) = left, right
        return [builder.fsub(step(a, c), step(b, d)), builder.fadd(step(a, d), step(b, c))]
    if name in ("fmul", "fdiv"):
        return [step(a, b) for a in left for b in right]
    return [step(a, b) for a, b in zip(left, right, strict=True)]


def _define(operation: Any, name: str) -> None:
    def typed(left: Any, right: Any) -> Any:
        is_possible = name == "fmul" or _widest(right) == (_REAL if name == "fdiv" else _widest(left))
        return _widest(left, right) if {left, right} & {_REAL, _COMPLEX} and is_possible else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder)
        return code.whole(_arithmetic(builder, name, *map(code.parts, zip(signature.args, values, strict=True))))

    extending.type_callable(operation)(lambda typing: typed)
    for kind in (_RealType, _ComplexType):
        for other in (_RealType, _ComplexType, types.Number):
            extending.lower_builtin(operation, kind, other)(emit)
        extending.lower_builtin(operation, types.Number, kind)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
