"""Explicit SIMD for numba, over LLVM's portable vector types.

Offsets count elements from the start of a C-contiguous array, whatever its shape. The number of
lanes is the length of a tuple argument, so it is part of a kernel's signature and of its cache key.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

_I32 = ir.IntType(32)
# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = _intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of element args[1] of args[0], which is an array or a pointer."""
    data = args[0]
    if isinstance(signature.args[0], types.Array):
        data = context.make_array(signature.args[0])(context, builder, data).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _fold(builder: Any, a: Any, b: Any, run: int) -> Any:
    """Join a and b, whose sums lie in runs of `run` lanes, and halve each run by adding."""
    low = [k for k in range(2 * a.type.count) if k % run < run // 2]
    high = [k + run // 2 for k in low]
    return builder.fadd(_shuffle(builder, a, b, low), _shuffle(builder, a, b, high))


def _sum_runs(builder: Any, vector: Any, run: int) -> Any:
    """Reduce each run of `run` lanes to its sum."""
    while run > 1:
        half = _fold(builder, vector, vector, run)
        vector = _shuffle(builder, half, half, list(range(vector.type.count // 2)))
        run //= 2
    return vector


@intrinsic
def zeros(typing: Any, array: Any, lanes: Any) -> Any:
    """A vector of len(lanes) zeros of the array's type."""
    vector = Vector(array.dtype, len(lanes))
    return vector(array, lanes), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def splat(typing: Any, scalar: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.cast(builder, args[0], scalar, like.dtype)
        first = builder.insert_element(args[1], value, _I32(0))
        return _shuffle(builder, first, first, [0] * like.lanes)

    return like(scalar, like), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return (like(array, offset, like), generate) if array.dtype == like.dtype else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return (types.void(array, offset, vector), generate) if array.dtype == vector.dtype else None


@intrinsic
def at(typing: Any, array: Any, offset: Any) -> Any:
    """array[offset], without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return array.dtype(array, offset), generate


@intrinsic
def put(typing: Any, array: Any, offset: Any, scalar: Any) -> Any:
    """array[offset] = scalar, without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.cast(builder, args[2], scalar, array.dtype)
        builder.store(value, _address(context, builder, signature, args))

    return types.void(array, offset, scalar), generate


@intrinsic
def four_rows(typing: Any, indices: Any, first: Any, stop: Any, width: Any) -> Any:
    """The offsets of the rows that four entries point at. Past `stop`, the last one repeats."""
    offsets = types.UniTuple(types.intp, 4)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        last, found = builder.sub(args[2], args[2].type(1)), []
        for k in range(4):
            entry = builder.add(args[1], last.type(k))
            entry = builder.select(builder.icmp_signed("<", entry, last), entry, last)
            index = builder.load(_address(context, builder, signature, (args[0], entry)))
            found.append(builder.mul(builder.sext(index, last.type), args[3]))
        return context.make_tuple(builder, offsets, found)

    return offsets(indices, types.intp, types.intp, types.intp), generate


@intrinsic
def prefetch(typing: Any, array: Any, offsets: Any, k: Any) -> Any:
    """Ask for the cache line at k past each of the offsets."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in cgutils.unpack_tuple(builder, args[1]):
            address = builder.bitcast(builder.gep(data, [builder.add(offset, args[2])]), pointer)
            builder.call(function, [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, offsets, types.intp), generate


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def divide(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def mul(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""
    return a(a, a, a), lambda context, builder, signature, args: _fma(builder, *args)


@intrinsic
def single(typing: Any, vector: Any) -> Any:
    """The same lanes in float32."""
    narrow = Vector(types.float32, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptrunc(args[0], context.get_value_type(narrow))

    return narrow(vector), generate


@intrinsic
def double(typing: Any, vector: Any) -> Any:
    """The same lanes in float64."""
    wide = Vector(types.float64, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], context.get_value_type(wide))

    return wide(vector), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_sum_runs(builder, args[0], vector.lanes), _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four vectors as one vector, for a third of the cost of four separate sums."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (_fold(builder, args[k], args[k + 1], a.lanes) for k in (0, 2))
        if a.lanes == 2:
            return _shuffle(builder, first, second, [0, 1, 2, 3])
        return _sum_runs(builder, _fold(builder, first, second, a.lanes // 2), a.lanes // 4)

    return Vector(a.dtype, 4)(a, a, a, a), generate


@intrinsic
def stack_memory(typing: Any, like: Any, length: Any) -> Any:
    """A pointer to a constant number of elements of the array's type, on the kernel's stack."""
    if not isinstance(length, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(like.dtype)
        return cgutils.alloca_once(builder, element, size=length.literal_value)

    return types.CPointer(like.dtype)(like, length), generate
