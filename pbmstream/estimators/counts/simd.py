"""Vector operations that numba's own vectoriser does not produce.

They are written on LLVM's vector types, so LLVM lowers them for whatever processor it finds.
Nothing here checks an index.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64  # of `equal_mask` and `above_mask`
COUNT_LANES = 32  # counts that `count_values` reads at once
SWEPT_VALUES = 8  # consecutive values that it tallies in one pass
_INT32 = ir.IntType(32)


def address_of(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def everywhere(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, lanes)(None))


@intrinsic
def equal_mask(context: Any, array: Any, start: Any, value: Any) -> Any:
    """Bit i says whether array[start + i] == value, for LANES elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = everywhere(builder, context.cast(builder, arguments[2], value, array.dtype), LANES)
        found = load(builder, address_of(context, builder, array, *arguments[:2]), wanted.type)
        return builder.bitcast(builder.icmp_unsigned("==", found, wanted), ir.IntType(LANES))

    return types.uint64(array, types.intp, value), generate


@intrinsic
def above_mask(context: Any, array: Any, start: Any, sign: Any, level: Any) -> Any:
    """Bit i says whether sign·array[start + i] > level, for LANES floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        signs, levels = (everywhere(builder, each, LANES) for each in arguments[2:])
        found = load(builder, address_of(context, builder, array, *arguments[:2]), signs.type)
        above = builder.fcmp_ordered(">", builder.fmul(found, signs), levels)
        return builder.bitcast(above, ir.IntType(LANES))

    return types.uint64(array, types.intp, array.dtype, array.dtype), generate


@intrinsic
def count_values(context: Any, array: Any, start: Any, length: Any, lowest: Any) -> Any:
    """Byte k of the result counts lowest + k in array[start:start + length], for SWEPT_VALUES.

    `length` is from 1 to 255. It reads whole vectors of COUNT_LANES, and ignores the excess.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, size = address_of(context, builder, array, *arguments[:2]), arguments[2]
        base = context.cast(builder, arguments[3], types.intp, array.dtype)
        base = everywhere(builder, base, COUNT_LANES)
        tally = ir.VectorType(ir.IntType(8), COUNT_LANES)
        entry = builder.block
        loop = builder.append_basic_block()
        done = builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        at, sums = builder.phi(size.type), [builder.phi(tally) for _ in range(SWEPT_VALUES)]
        left = everywhere(builder, builder.trunc(builder.sub(size, at), tally.element), COUNT_LANES)
        inside = builder.icmp_unsigned("<", tally(list(range(COUNT_LANES))), left)
        found = builder.sub(load(builder, builder.gep(first, [at]), base.type), base)
        found = builder.select(inside, found, base.type([SWEPT_VALUES] * COUNT_LANES))
        grown = []
        for value, total in enumerate(sums):
            equal = builder.icmp_unsigned("==", found, base.type([value] * COUNT_LANES))
            grown.append(builder.sub(total, builder.sext(equal, tally)))
            total.add_incoming(tally(None), entry)
            total.add_incoming(grown[-1], loop)
        following = builder.add(at, size.type(COUNT_LANES))
        at.add_incoming(size.type(0), entry)
        at.add_incoming(following, loop)
        builder.cbranch(builder.icmp_signed("<", following, size), loop, done)
        builder.position_at_end(done)
        return builder.bitcast(_sum_each(builder, grown), ir.IntType(64))

    return types.uint64(array, types.intp, types.intp, types.intp), generate


def _sum_each(builder: Any, vectors: list[Any]) -> Any:
    """A vector of the eight vectors' sums: interleave pairs and add, in ever wider units."""

    def pick(a: Any, b: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(lanes))(lanes))

    for unit in (1, 2, 4):
        # Within each 16 bytes, which is what a processor's unpack instructions do.
        low = [
            half + start + side + i
            for half in range(0, COUNT_LANES, 16)
            for start in range(0, 8, unit)
            for side in (0, COUNT_LANES)
            for i in range(unit)
        ]
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.add(pick(a, b, low), pick(a, b, [i + 8 for i in low])) for a, b in pairs]
    (total,) = vectors
    for size in (16, 8):
        halves = (pick(total, total, list(range(start, start + size))) for start in (0, size))
        total = builder.add(*halves)
    return total


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be cached. An index past the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(address_of(context, builder, array, *arguments), pointer)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), generate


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
