"""Eight float64 that kernels add, subtract, multiply and divide as one, also with a scalar."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pbmstream.estimators.counts.simd import address_of, everywhere

DOUBLE_LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), DOUBLE_LANES)


class _DoublesType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"{DOUBLE_LANES} x float64")


_doubles = _DoublesType()
register_model(_DoublesType)(lambda manager, t: models.PrimitiveModel(manager, t, _DOUBLES))
_OPERANDS = ((_doubles, _doubles), (_doubles, types.float64), (types.float64, _doubles))


@intrinsic
def load_doubles(context: Any, array: Any) -> Any:
    """The start of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, array, arguments[0], ir.IntType(32)(0))
        return builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=1)

    return _doubles(array), generate


@intrinsic
def store_doubles(context: Any, array: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, array, arguments[0], ir.IntType(32)(0))
        builder.store(arguments[1], builder.bitcast(address, _DOUBLES.as_pointer()), align=1)

    return types.void(array, _doubles), generate


def _define(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (
            each if each.type == _DOUBLES else everywhere(builder, each, DOUBLE_LANES)
            for each in arguments
        )
        return getattr(builder, instruction)(a, b)

    type_callable(operation)(lambda _: lambda a, b: _doubles if (a, b) in _OPERANDS else None)
    for operands in _OPERANDS:
        lower_builtin(operation, *operands)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
