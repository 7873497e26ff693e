"""Sixteen neighbouring numbers as one value, for the inner loops of kernels.

Numba vectorises a short loop, but checks for overlap each time that it enters one, and keeps running sums in memory.
These operations stay in registers. LLVM splits them into whatever vectors the processor has.

Numba's cache does not notice a change to this file, so clear it after one.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

LANES = 16
# Numba supplies an intrinsic's first argument, which its own annotations do not say.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, array_type: types.Array, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype)).as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _Lanes) -> Any:
    """A number is repeated, and single precision is widened."""
    vector = context.get_value_type(wanted)
    if isinstance(given, _Lanes):
        return value if given == wanted else builder.fpext(value, vector)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(ir.Constant(vector, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """The lanes that start at a flat index of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return (_Lanes(array.dtype)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    return (types.none(array, types.intp, _Lanes(array.dtype)), generate) if array.layout == "C" else None


@intrinsic
def scaled(typing_context: Any, factor: Any, values: Any) -> Any:
    """``factor * values``, where the factor is lanes or one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_as_lanes(context, builder, arguments[0], factor, values), arguments[1], flags=["contract"])

    return values(factor, values), generate


@intrinsic
def plus(typing_context: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return left(left, left), generate
