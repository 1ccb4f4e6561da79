"""Vectors of 16 numbers for numba code.

LLVM splits each into whatever registers the processor has. Only exactly rounded operations are
offered, so results do not depend on the processor. A vector's places are its *lanes*, and a *mask*
is an integer with a bit for each lane.

An `@intrinsic` function runs while numba compiles its caller. It is given the arguments' types,
and returns the call's signature and a function that emits the LLVM instructions.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, njit
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Array, Type
from numba.core.typing import Signature
from numba.extending import models, overload, register_model

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)

# For functions that only compiled code calls. Reference counts would cost more than the small ones
# do, and the wrappers through which Python could call them would double the time to compile.
_UNWRAPPED: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = njit(error_model="numpy", forceinline=True, **_UNWRAPPED)
intrinsic: Any = extending.intrinsic  # callers omit the first argument, which its type does not say

Definition = tuple[Signature, Callable[..., Value]]  # of an intrinsic: its types, and its code
Arguments = Sequence[Value]


class Vector(Type):
    """numba's type for 16 numbers of the type `item`."""

    def __init__(self, item: Type) -> None:
        self.item = item
        super().__init__(f"vector({item})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector.item == types.float32 else _INTS)


floats = Vector(types.float32)
ints = Vector(types.int32)


def _pointer(context: BaseContext, builder: IRBuilder, array: Array, args: Arguments) -> Value:
    """The address of a vector in the array `args[0]`, at flat position `args[1]`."""
    data = context.make_array(array)(context, builder, args[0]).data
    item = builder.gep(data, [args[1]])
    return builder.bitcast(item, context.get_value_type(Vector(array.dtype)).as_pointer())


@intrinsic
def load(_: object, array: Array, start: Type) -> Definition:
    """16 items from flat position `start` of a contiguous float32 or int32 array."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: Arguments) -> Value:
        return builder.load(_pointer(context, builder, array, args), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: object, array: Array, start: Type, vector: Vector) -> Definition:
    """The reverse of `load`."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: Arguments) -> None:
        builder.store(args[2], _pointer(context, builder, array, args), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def broadcast(_: object, value: Type) -> Definition:
    """One number in all 16 lanes."""
    vector = floats if isinstance(value, types.Float) else ints

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: Arguments) -> Value:
        blank = ir.Constant(context.get_value_type(vector), None)
        first = builder.insert_element(blank, args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, blank, ir.Constant(_INTS, None))

    return vector(vector.item), emit


@intrinsic
def lowest_bit(_: object, mask: Type) -> Definition:
    """The position of the lowest set bit. `mask &= mask - 1` then clears that bit."""
    return types.intp(types.intp), lambda c, builder, s, args: builder.cttz(*args, cgutils.true_bit)


@inlined
def first_lanes(count: int) -> int:
    """A mask of the first `count` lanes, or of all 16."""
    return (1 << min(WIDTH, count)) - 1


@inlined
def load_row(table: np.ndarray, row: int, start: int) -> Vector:
    """`table[row, start : start + 16]`."""
    return load(table, row * table.shape[1] + start)


@inlined
def load_pair(table: np.ndarray, row: int, start: int) -> tuple[Vector, Vector]:
    """The same from `row` and from the row after it."""
    return load_row(table, row, start), load_row(table, row + 1, start)


@inlined
def store_pair(table: np.ndarray, row: int, start: int, first: Vector, second: Vector) -> None:
    """The reverse of `load_pair`."""
    position = row * table.shape[1] + start
    store(table, position, first)
    store(table, position + table.shape[1], second)


def _unary(emit: Callable[..., Value]) -> Callable:
    """A function from a vector to a vector of floats, whose code is `emit(builder, x)`."""
    return intrinsic(lambda _, x: (floats(x), lambda c, builder, s, args: emit(builder, *args)))


def _binary(emitters: dict[Vector, Callable[..., Value]], returns: Type | None = None) -> Callable:
    """A function of two vectors, from `emit(builder, x, y)` for each kind that it takes."""

    @intrinsic
    def operation(_: object, x: Vector, y: Vector) -> Definition:
        signature = (returns or x)(x, y)
        return signature, lambda c, builder, s, args: emitters[x](builder, *args)

    return operation


def _llvm(name: str, builder: IRBuilder, value: Value) -> Value:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [value])


def _mask(builder: IRBuilder, flags: Value) -> Value:
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), cgutils.intp_t)


to_float = _unary(lambda b, x: b.sitofp(x, _FLOATS))
nearest_whole = _unary(partial(_llvm, "rint"))
absolute = _unary(partial(_llvm, "fabs"))
minimum = _binary({floats: lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y)})
maximum = _binary({floats: lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y)})
# Bit i of the result says whether x[i] < y[i].
less = _binary(
    {
        floats: lambda b, x, y: _mask(b, b.fcmp_ordered("<", x, y)),
        ints: lambda b, x, y: _mask(b, b.icmp_signed("<", x, y)),
    },
    returns=types.intp,
)


def _overload(symbol: Callable, emitters: dict[Vector, Callable[..., Value]]) -> None:
    """Give an operator its meaning for two vectors, and for a vector and a number."""
    operation = _binary(emitters)

    @overload(symbol, strict=False)
    def on_vectors(a: Type, b: Type) -> Callable | None:
        if not isinstance(a, Vector):
            return None
        if a == b:
            return lambda a, b: operation(a, b)
        return lambda a, b: operation(a, broadcast(b))


_overload(operator.add, {floats: IRBuilder.fadd, ints: IRBuilder.add})
_overload(operator.sub, {floats: IRBuilder.fsub})
_overload(operator.mul, {floats: IRBuilder.fmul})
_overload(operator.xor, {ints: IRBuilder.xor})
_overload(operator.or_, {ints: IRBuilder.or_})
_overload(operator.and_, {ints: IRBuilder.and_})
_overload(operator.lshift, {ints: IRBuilder.shl})
_overload(operator.rshift, {ints: IRBuilder.lshr})
