"""Short vectors for kernels, each held in one register.

Numba vectorises only long loops. A ray's step needs a few operations on 8 energies or on 4
fields, and runs several times faster when they are spelt out. Vectors take + − × and ÷ with their
own kind or with a number. Indices count elements of a C-ordered array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_REGISTER_BITS = 256
_FLAGS = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = _REGISTER_BITS // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if signature.args[0].layout != "C":
        raise TypeError("vectors need a C-ordered array")
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(_LanesType(signature.args[0].dtype))
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=4)

    return _LanesType(array.dtype)(array, types.intp), build


def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LanesType(array.dtype)), build


def _lane(typing: Any, vector: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, types.intp), build


def _total(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, count = arguments[0], vector.count
        for shift in (count >> power for power in range(1, count.bit_length())):
            order = [index ^ shift for index in range(count)]
            swapped = ir.Constant(ir.VectorType(cgutils.int32_t, count), order)
            value = builder.fadd(value, builder.shuffle_vector(value, value, swapped))
        return builder.extract_element(value, cgutils.int32_t(0))

    return vector.dtype(vector), build


def _define(function: Callable[..., Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        vectors = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
        return vectors.pop() if [type(kind) for kind in vectors] == [_LanesType] else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, operands = signature.return_type, []
        for kind, value in zip(signature.args, arguments, strict=True):
            if kind != result:
                number = context.cast(builder, value, kind, result.dtype)
                value = ir.Constant(context.get_value_type(result), ir.Undefined)
                for index in range(result.count):
                    value = builder.insert_element(value, number, cgutils.int32_t(index))
            operands.append(value)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(function)(lambda context: result_type)
    for kinds in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(build)


register_model(_LanesType)(_LanesModel)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

load = intrinsic(_load)
"""load(array, index): 8 float32 or 4 float64 from there on."""
store = intrinsic(_store)
"""store(array, index, vector)"""
lane = intrinsic(_lane)
"""lane(vector, index): one of its numbers."""
total = intrinsic(_total)
"""total(vector): the sum of its numbers."""
