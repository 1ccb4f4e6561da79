"""Vectors of 16 numbers for numba code.

LLVM splits each into whatever registers the processor has. Only exactly rounded operations are
offered, so results do not depend on the processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

WIDTH = 16
# For functions that only compiled code calls. Reference counts would cost more than the small ones
# do, and the wrappers through which Python could call them would double the time to compile.
_UNWRAPPED: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner: Any = njit(error_model="numpy", forceinline=True, **_UNWRAPPED)
intrinsic: Any = extending.intrinsic  # callers omit the first argument, which its type does not say
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class Vector(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"vector({item})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector.item == types.float32 else _INTS)


floats, ints = Vector(types.float32), Vector(types.int32)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    item = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(item, context.get_value_type(Vector(array.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """16 items from flat position `start` of a contiguous float32 or int32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    """One number in all 16 places."""
    vector = floats if isinstance(value, types.Float) else ints

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = ir.Constant(context.get_value_type(vector), None)
        first = builder.insert_element(blank, args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, blank, ir.Constant(_INTS, None))

    return vector(vector.item), emit


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""
    return types.intp(types.intp), lambda c, builder, s, args: builder.cttz(*args, cgutils.true_bit)


@inner
def load_pair(array: Any, start: int, gap: int) -> tuple[Any, Any]:
    return load(array, start), load(array, start + gap)


@inner
def store_pair(array: Any, start: int, gap: int, first: Any, second: Any) -> None:
    store(array, start, first)
    store(array, start + gap, second)


def _operation(on_floats: Any = None, on_ints: Any = None, returns: Any = None) -> Callable:
    """A function of one or two vectors, from `emit(builder, *values)` for each kind of item."""

    def typed(*operands: Any) -> Any:
        emit = on_floats if operands[0] == floats else on_ints
        signature = (returns or operands[0])(*operands)
        return signature, lambda context, builder, signature, args: emit(builder, *args)

    if (on_floats or on_ints).__code__.co_argcount == 2:
        return intrinsic(lambda _, a: typed(a))
    return intrinsic(lambda _, a, b: typed(a, b))


def _llvm(name: str, builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [value])


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), cgutils.intp_t)


to_float = _operation(on_ints=lambda b, x: b.sitofp(x, _FLOATS), returns=floats)
nearest_whole = _operation(lambda b, x: _llvm("rint", b, x))
absolute = _operation(lambda b, x: _llvm("fabs", b, x))
minimum = _operation(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _operation(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
# Bit i of the result says whether x[i] < y[i].
below = _operation(
    lambda b, x, y: _mask(b, b.fcmp_ordered("<", x, y)),
    lambda b, x, y: _mask(b, b.icmp_signed("<", x, y)),
    returns=types.intp,
)


def _bind(symbol: Callable, operation: Callable) -> None:
    @overload(symbol, strict=False)
    def on_vectors(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and a == b:
            return lambda a, b: operation(a, b)
        if isinstance(a, Vector):
            return lambda a, b: operation(a, repeat(b))
        return None


_bind(operator.add, _operation(lambda b, x, y: b.fadd(x, y), lambda b, x, y: b.add(x, y)))
_bind(operator.sub, _operation(lambda b, x, y: b.fsub(x, y)))
_bind(operator.mul, _operation(lambda b, x, y: b.fmul(x, y)))
_bind(operator.xor, _operation(on_ints=lambda b, x, y: b.xor(x, y)))
_bind(operator.or_, _operation(on_ints=lambda b, x, y: b.or_(x, y)))
_bind(operator.and_, _operation(on_ints=lambda b, x, y: b.and_(x, y)))
_bind(operator.lshift, _operation(on_ints=lambda b, x, y: b.shl(x, y)))
_bind(operator.rshift, _operation(on_ints=lambda b, x, y: b.lshr(x, y)))
