"""Sixteen float32 values as one number inside a kernel.

LLVM maps the type to whatever vector registers the processor has. Arrays are contiguous and
indexed flat, whatever their shape, and no index is checked.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ffmservice.core.arrays import Array

LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
# The checker cannot see into numba, so it takes intrinsics as they are called from kernels.
_intrinsic: Any = intrinsic


def aligned_zeros(*shape: int) -> Array:
    """A float32 array in which no group of lanes straddles two cache lines."""
    size = math.prod(shape)
    room = np.zeros(size + LANES, np.float32)
    skip = -room.ctypes.data // room.itemsize % LANES
    return room[skip : skip + size].reshape(shape)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


def _model(manager: Any, lanes_type: Any) -> Any:
    return models.PrimitiveModel(manager, lanes_type, _FLOATS)


register_model(_Lanes)(_model)
_LANES = _Lanes()


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, to: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), to.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], _FLOATS), align=4
        )

    return _LANES(array, types.intp), emit


def _store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """array[index : index + LANES] = values"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], _FLOATS)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, _LANES), emit


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index] into the cache. An index out of range does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], ir.IntType(8))
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, of_data = word(0), word(3), word(1)
        builder.call(function, [address, for_reading, keep_close, of_data])

    return types.void(array, types.intp), emit


def _spread(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0])

    return _LANES(types.float32), emit


def _add_scaled(typing: Any, total: Any, factor: Any, values: Any) -> Any:
    """total + factor × values, for one number `factor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_repeated(builder, arguments[1]), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, types.float32, _LANES), emit


def _split(typing: Any, positions: Any, top: Any, cells: Any, fractions: Any, index: Any) -> Any:
    """Clip `positions` to 0..top, and store each as an int32 cell under `top` and the remainder."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def clipped(values: Any, inside: str, bound: Any) -> Any:
            return builder.select(builder.fcmp_ordered(inside, values, bound), values, bound)

        highest = _repeated(builder, arguments[1])
        position = clipped(clipped(arguments[0], ">", _FLOATS(None)), "<", highest)
        last = builder.fsub(highest, _FLOATS([1.0] * LANES))
        cell = builder.fptosi(clipped(position, "<", last), _INTEGERS)
        fraction = builder.fsub(position, builder.sitofp(cell, _FLOATS))
        for values, kind, array in zip(
            (cell, fraction), (cells, fractions), arguments[2:4], strict=True
        ):
            address = _address(context, builder, kind, array, arguments[4], values.type)
            builder.store(values, address, align=4)

    return types.void(_LANES, types.float32, cells, fractions, types.intp), emit


load = _intrinsic(_load)
store = _intrinsic(_store)
prefetch = _intrinsic(_prefetch)
spread = _intrinsic(_spread)
add_scaled = _intrinsic(_add_scaled)
split = _intrinsic(_split)
