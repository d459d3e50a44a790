"""Writes a kernel's LLVM code in fewer steps than numba does. Every later stage of compiling takes time by the instruction.

- A `range` loop counts as one in C does. A step of zero is not refused.
- An array's length and elements come straight from its fields.
- A variable that is set once needs no room on the stack.
- Only values that hold memory have their references counted, and not those that the caller lends.
- A square is a product, and a complex product is written out.
"""

import operator
from collections import Counter
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering

from gridsniff.dsp.jit.primitives import complex_product

_TWO = types.literal(2)
_RANGE, _COUNTER = types.range_state64_type, types.range_iter64_type
_INDEX = cgutils.intp_t


@cache
def _holds_memory(model: Any) -> bool:
    return any(one.has_nrt_meminfo() for one in model.traverse_models())


def _names_an_element(array: Any, index: Any) -> bool:
    places = list(index) if isinstance(index, types.BaseTuple) else [index]
    is_plain = isinstance(array, types.Array) and array.layout == "C" and isinstance(array.dtype, types.Number)
    return is_plain and len(places) == array.ndim and all(isinstance(place, types.Integer) for place in places)


class LeanLowering(lowering.Lower):  # type: ignore[misc]
    def init(self) -> None:
        super().init()
        steps = [step for block in self.blocks.values() for step in block.find_insts(ir.Assign)]
        once = {name for name, count in Counter(step.target.name for step in steps).items() if count == 1}
        self._lent = once & {step.target.name for step in steps if isinstance(step.value, ir.Arg)}
        self._singly_assigned_vars |= self._lent | {name for name in once if not self._is_counted(self.typeof(name))}

    def _is_counted(self, kind: Any) -> bool:
        return _holds_memory(self._model(kind))

    def _model(self, kind: Any) -> Any:
        return self.context.data_model_manager[kind]

    def _value(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _fields(self, variable: Any, *names: str) -> list[Any]:
        model, value = self._model(self.typeof(variable.name)), self.loadvar(variable.name)
        return [model.get(self.builder, value, name) for name in names]

    def _struct(self, kind: Any, **fields: Any) -> Any:
        value = (model := self._model(kind)).get_value_type()(None)
        for name, field in fields.items():
            value = model.set(self.builder, value, field, name)
        return value

    def incref(self, kind: Any, value: Any) -> None:
        if self._is_counted(kind):
            super().incref(kind, value)

    def decref(self, kind: Any, value: Any) -> None:
        if self._is_counted(kind):
            super().decref(kind, value)

    def lower_block(self, block: Any) -> None:
        """Without the text that numba prepares for each step, in case it fails."""
        self.pre_block(block)
        for step in block.body:
            self.loc = step.loc
            if isinstance(step, ir.Del):
                if step.value not in self._lent and self._is_counted(self.typeof(step.value)):
                    self.delvar(step.value)
            elif isinstance(step, ir.Assign) and step.target.name in self._lent:
                given, kinds = (
                    self.fnargs[step.value.index],
                    map(self.typeof, ("arg." + step.value.name, step.target.name)),
                )
                self.storevar(self.context.cast(self.builder, given, *kinds), step.target.name)
            elif isinstance(step, ir.Assign):
                kind = self.typeof(step.target.name)
                is_code = isinstance(kind, types.Function | types.Module)
                value = self.context.get_dummy_value() if is_code else self.lower_assign(kind, step)
                self.storevar(value, step.target.name)
            else:
                self.lower_inst(step)
        self.post_block(block)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        builder, step = self.builder, expression.op
        source = self.typeof(expression.value.name) if step in ("getiter", "iternext") else None
        if source == _RANGE and kind == _COUNTER:
            start, stop, stride = self._fields(expression.value, "start", "stop", "step")
            return self._struct(kind, iter=cgutils.alloca_once_value(builder, start), stop=stop, step=stride)
        if source == _COUNTER and step == "iternext":
            counter, stop, stride = self._fields(expression.value, "iter", "stop", "step")
            builder.store(builder.add(now := builder.load(counter), stride, flags=["nsw"]), counter)
            sides = builder.icmp_signed(">", now, stop), builder.icmp_signed("<", now, stop)
            return self._struct(kind, first=now, second=builder.select(cgutils.is_neg_int(builder, stride), *sides))
        return super().lower_expr(kind, expression)

    def lower_call(self, kind: Any, call: Any) -> Any:
        called = getattr(self.typeof(call.func.name), "typing_key", None)
        if called is range and kind == _RANGE and not call.vararg:
            given = [self._value(argument, types.int64) for argument in call.args]
            start, stop, step = [*([_INDEX(0)] if len(given) == 1 else []), *given, _INDEX(1)][:3]
            return self._struct(kind, start=start, stop=stop, step=step)
        if called is len and isinstance(array := self.typeof(call.args[0].name), types.Array) and array.ndim:
            return self.builder.extract_value(*self._fields(call.args[0], "shape"), 0)
        return super().lower_call(kind, call)

    def _element(self, array: Any, index: Any) -> Any:
        """Its address. A negative place counts from the end."""
        builder, kinds, value = self.builder, self.typeof(index.name), self.loadvar(index.name)
        is_tuple = isinstance(kinds, types.BaseTuple)
        given = zip(cgutils.unpack_tuple(builder, value), kinds, strict=True) if is_tuple else [(value, kinds)]
        (data, shape), flat = self._fields(array, "data", "shape"), None
        for axis, (value, kind) in enumerate(given):
            place, size = self.context.cast(builder, value, kind, types.intp), builder.extract_value(shape, axis)
            if kind.signed:
                place = builder.select(cgutils.is_neg_int(builder, place), builder.add(place, size), place)
            flat = place if flat is None else builder.add(builder.mul(flat, size), place)
        return builder.gep(data, [flat], inbounds=True)

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not _names_an_element(self.typeof(array.name), self.typeof(index.name)):
            return super().lower_getitem(kind, expression, array, index, signature)
        element = self.builder.load(self._element(array, index))
        return self.context.cast(self.builder, element, signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if not _names_an_element(kind := self.typeof(array.name), self.typeof(index.name)):
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._value(value, kind.dtype), self._element(array, index))

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        """Without numba's three searches for a version that takes constants, which only `**` has."""
        context, builder, signature = self.context, self.builder, self.fndesc.calltypes[expression]
        kind, is_square = signature.return_type, operation is operator.pow and self.typeof(expression.rhs.name) == _TWO
        if operation in (operator.pow, operator.ipow) and not (is_square and isinstance(kind, types.Number)):
            return super().lower_binop(result_type, expression, operation)
        if is_square:
            operation, signature = operator.mul, kind(kind, kind)
        sides = list(
            map(self._value, (expression.lhs, expression.lhs if is_square else expression.rhs), signature.args)
        )
        if operation in (operator.mul, operator.imul) and isinstance(kind, types.Complex):
            result = complex_product(builder, *sides)
        else:
            result = context.get_function(operation, signature)(builder, sides)
        return context.cast(builder, result, kind, result_type)
