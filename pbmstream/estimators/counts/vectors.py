"""Eight floats that kernels add, subtract, multiply and divide as one, also with a scalar.

A vector has the precision of the array that it was loaded from. Nothing here checks an index.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pbmstream.estimators.counts.simd import address_of, everywhere, load
from pbmstream.estimators.jit import inline

FLOAT_LANES = 8


class _Vector(types.Type):
    def __init__(self, element: Any) -> None:
        super().__init__(f"{FLOAT_LANES} x {element}")
        self.element = element


@register_model(_Vector)
def _model(manager: Any, vector: _Vector) -> Any:
    element = manager.lookup(vector.element).get_value_type()
    return models.PrimitiveModel(manager, vector, ir.VectorType(element, FLOAT_LANES))


@intrinsic
def scaled_vector(context: Any, table: Any, start: Any, scale: Any) -> Any:
    """scale·table.flat[start:start + 8], from a C-ordered table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scales = everywhere(builder, arguments[2], FLOAT_LANES)
        found = load(builder, address_of(context, builder, table, *arguments[:2]), scales.type)
        return builder.fmul(found, scales)

    return _Vector(table.dtype)(table, types.intp, table.dtype), generate


@intrinsic
def store_vector(context: Any, array: Any, start: Any, vector: Any) -> Any:
    """Put one vector at array[start:start + 8]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, value = address_of(context, builder, array, *arguments[:2]), arguments[2]
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)

    return types.void(array, types.intp, _Vector(array.dtype)), generate


@intrinsic
def lane(context: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.element(vector, types.intp), generate


@inline
def lane_sum(vector: Any) -> Any:
    low = (lane(vector, 0) + lane(vector, 4)) + (lane(vector, 2) + lane(vector, 6))
    return low + ((lane(vector, 1) + lane(vector, 5)) + (lane(vector, 3) + lane(vector, 7)))


@inline
def bilinear(table: Any, row: int, column: int, down: float, across: float) -> Any:
    """The four values of table[row, column], moved by those shares towards the next of each."""
    top = (row * table.shape[1] + column) * 4
    # Each vector holds the four values at two neighbouring columns.
    pair = scaled_vector(table, top, 1 - down)
    pair = pair + scaled_vector(table, top + 4 * table.shape[1], down)
    return (
        lane(pair, 0) + across * (lane(pair, 4) - lane(pair, 0)),
        lane(pair, 1) + across * (lane(pair, 5) - lane(pair, 1)),
        lane(pair, 2) + across * (lane(pair, 6) - lane(pair, 2)),
        lane(pair, 3) + across * (lane(pair, 7) - lane(pair, 3)),
    )


def _define(operation: Any, instruction: str) -> None:
    def result_type(a: Any, b: Any) -> Any:
        vector = a if isinstance(a, _Vector) else b
        return (
            vector if isinstance(vector, _Vector) and {a, b} <= {vector, vector.element} else None
        )

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (
            value if isinstance(kind, _Vector) else everywhere(builder, value, FLOAT_LANES)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(a, b)

    type_callable(operation)(lambda _: result_type)
    for operands in ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector)):
        lower_builtin(operation, *operands)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
