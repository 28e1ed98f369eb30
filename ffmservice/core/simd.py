"""Short vectors for kernels, which LLVM maps to whatever registers the processor has.

Numba vectorises only long loops. A ray's step needs a few operations on 8 energies, 4 fields or 16
images, and runs several times faster when they are spelt out. Vectors take + − × and ÷ with their
own kind or with a number. Indices count elements of a C-ordered array and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ffmservice.core.arrays import Array

LANES = 16
"""The float32 values in a wide vector."""

_REGISTER_BITS = 256
_FLAGS = ("contract",)


def aligned_zeros(*shape: int) -> Array:
    """A float32 array in which no wide vector straddles two cache lines."""
    size = math.prod(shape)
    room = np.zeros(size + LANES, np.float32)
    skip = -room.ctypes.data // room.itemsize % LANES
    return room[skip : skip + size].reshape(shape)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({count} x {dtype})")


_WIDE = _LanesType(types.float32, LANES)


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, to: Any) -> Any:
    if kind.layout != "C":
        raise TypeError("vectors need a C-ordered array")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), to.as_pointer())


def _repeated(builder: Any, number: Any, count: int = LANES) -> Any:
    empty = ir.VectorType(number.type, count)(ir.Undefined)
    first = builder.insert_element(empty, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, count)(None))


def _loading(array: Any, result: _LanesType) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (values, at), vector = arguments, context.get_value_type(result)
        return builder.load(_pointer(context, builder, array, values, at, vector), align=4)

    return result(array, types.intp), build


def _load(typing: Any, array: Any, index: Any) -> Any:
    return _loading(array, _LanesType(array.dtype, _REGISTER_BITS // array.dtype.bitwidth))


def _load_four(typing: Any, array: Any, index: Any) -> Any:
    return _loading(array, _LanesType(array.dtype, 4))


def _load_wide(typing: Any, array: Any, index: Any) -> Any:
    return _loading(array, _WIDE)


def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, at, values = arguments
        builder.store(values, _pointer(context, builder, array, into, at, values.type), align=4)

    return (types.void(array, types.intp, vector), build) if vector.dtype == array.dtype else None


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _pointer(context, builder, array, arguments[0], arguments[1], cgutils.int8_t)
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, of_data = word(0), word(3), word(1)
        builder.call(function, [address, for_reading, keep_close, of_data])

    return types.void(array, types.intp), build


def _spread(typing: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0])

    return _WIDE(types.float32), build


def _split(typing: Any, positions: Any, top: Any, cells: Any, fractions: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def clipped(values: Any, inside: str, bound: Any) -> Any:
            return builder.select(builder.fcmp_ordered(inside, values, bound), values, bound)

        floats, highest = arguments[0].type, _repeated(builder, arguments[1])
        position = clipped(clipped(arguments[0], ">", floats(None)), "<", highest)
        last = builder.fsub(highest, floats([1.0] * LANES))
        cell = builder.fptosi(clipped(position, "<", last), ir.VectorType(cgutils.int32_t, LANES))
        fraction = builder.fsub(position, builder.sitofp(cell, floats))
        for values, kind, array in zip(
            (cell, fraction), (cells, fractions), arguments[2:4], strict=True
        ):
            address = _pointer(context, builder, kind, array, arguments[4], values.type)
            builder.store(values, address, align=4)

    return types.void(_WIDE, types.float32, cells, fractions, types.intp), build


def _lane(typing: Any, vector: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, types.intp), build


def _between(typing: Any, vector: Any, fraction: Any) -> Any:
    count = vector.count // 2

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both, indices = arguments[0], ir.VectorType(cgutils.int32_t, count)
        near, far = (
            builder.shuffle_vector(both, both, ir.Constant(indices, list(range(at, at + count))))
            for at in (0, count)
        )
        rise = builder.fmul(
            builder.fsub(far, near), _repeated(builder, arguments[1], count), flags=_FLAGS
        )
        return builder.fadd(near, rise, flags=_FLAGS)

    return _LanesType(vector.dtype, count)(vector, vector.dtype), build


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
                value = _repeated(builder, number, result.count)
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
load_four = intrinsic(_load_four)
"""load_four(array, index): 4 numbers from there on."""
load_wide = intrinsic(_load_wide)
"""load_wide(array, index): LANES float32 from there on."""
store = intrinsic(_store)
"""store(array, index, vector)"""
lane = intrinsic(_lane)
"""lane(vector, index): one of its numbers."""
between = intrinsic(_between)
"""between(vector, fraction): from its first half, that far towards its second."""
total = intrinsic(_total)
"""total(vector): the sum of its numbers."""
prefetch = intrinsic(_prefetch)
"""prefetch(array, index): start fetching into the cache. An index out of range does no harm."""
spread = intrinsic(_spread)
"""spread(number): a wide vector with it in every lane."""
split = intrinsic(_split)
"""split(positions, top, cells, fractions, index): clip a wide vector to 0..top, and store each
position as an int32 cell under `top` and the remainder."""
