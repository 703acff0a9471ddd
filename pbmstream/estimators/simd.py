"""A vector compare and bit counts, which numba's own vectoriser does not produce.

They are written on LLVM's vector types, so LLVM lowers them for whatever processor it finds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64


@intrinsic
def equal_mask(context: Any, array: Any, start: Any, value: Any) -> Any:
    """Bit i says whether array[start + i] == value. All LANES elements must exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_value_type(array.dtype)
        vector = ir.VectorType(element, LANES)
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        wanted = context.cast(builder, arguments[2], value, array.dtype)
        first = builder.insert_element(vector(ir.Undefined), wanted, ir.IntType(32)(0))
        everywhere = builder.shuffle_vector(
            first, vector(ir.Undefined), ir.VectorType(ir.IntType(32), LANES)(None)
        )
        equal = builder.icmp_unsigned("==", builder.load(address, align=1), everywhere)
        return builder.bitcast(equal, ir.IntType(LANES))

    return types.uint64(array, types.intp, value), generate


@intrinsic
def count_bits(context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic
def lowest_bit(context: Any, mask: Any) -> Any:
    """The position of the lowest set bit, or 64 if there is none."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate
