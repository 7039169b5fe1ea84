"""A 64-byte vector type for Numba, so that the kernels do not rely on auto-vectorisation.

LLVM maps it to whatever the processor has: one AVX-512 register, two AVX2 or four NEON ones. Every
pixel goes through the same instructions, with no scalar remainder, so a result does not depend on
where a row or a band begins. Scalars in an expression take the vector's precision.
"""

from __future__ import annotations

import operator
import platform
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64
_INT32 = ir.IntType(32)


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile an entry point, with a cache on disk if any cache folder is writable.

    The cache notices edits to the function's own file alone: after any other, delete it.
    """
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


# Inner functions allocate nothing, so they can do without reference counts (_nrt).
_INNER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined = numba.njit(error_model="numpy", forceinline=True, **_INNER)
routine: Any = partial(kernel, **_INNER)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector_of(array: Any) -> Vector:
    return Vector(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(lanes))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Any) -> Any:
    if isinstance(kind, Vector):
        return value
    zeros = context.get_value_type(vector)(None)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(zeros, scalar, _INT32(0))
    return _shuffle(builder, first, zeros, [0] * vector.lanes)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    pointer = context.get_value_type(_vector_of(kind)).as_pointer()
    return builder.bitcast(builder.gep(data, [index]), pointer)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _vector_of(array)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, _vector_of(array)), generate


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """A vector of the array's precision with ``value`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, signature.return_type)

    return _vector_of(array)(array, value), generate


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many of the array's elements make a vector."""
    count = _vector_of(array).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def shift_in(_: Any, previous: Any, current: Any) -> Any:
    """Each lane's left neighbour: the last lane of ``previous``, then ``current`` but its last."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(
            builder, args[0], args[1], [current.lanes - 1 + i for i in range(current.lanes)]
        )

    return current(previous, current), generate


@intrinsic
def where_positive(_: Any, test: Any, value: Any) -> Any:
    """``value`` in the lanes where ``test > 0``, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = args[0].type(None)
        return builder.select(builder.fcmp_ordered(">", args[0], zeros), args[1], zeros)

    return value(test, value), generate


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """The same lanes in float64, for sums."""
    wide = Vector(types.float64, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], context.get_value_type(wide))

    return wide(vector), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, half = args[0], vector.lanes // 2
        while half:
            low = _shuffle(builder, value, value, list(range(half)))
            high = _shuffle(builder, value, value, list(range(half, 2 * half)))
            value, half = builder.fadd(low, high), half // 2
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), generate


def _define_operator(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            operands = [_as_vector(context, builder, value, kind, vector) for value, kind in pairs]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return vector(left, right), generate

    def implement(left: Any, right: Any) -> Any:
        def call(left: Any, right: Any) -> Any:
            return apply(left, right)

        return call if isinstance(left, Vector) or isinstance(right, Vector) else None

    for each in operators:
        overload(each)(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)

FLUSH_DENORMALS = 0x9FC0
"""x86's default floating-point mode plus flush-to-zero. Jacobians decay into denormals in flat
regions, and many Intel processors take over a hundred cycles for each."""


@intrinsic
def swap_float_mode(_: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode and return the old one. Does nothing but on x86."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        old, new = (cgutils.alloca_once_value(builder, args[0]) for _ in range(2))
        for name, slot in (("llvm.x86.sse.stmxcsr", old), ("llvm.x86.sse.ldmxcsr", new)):
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(old)

    return types.uint32(types.uint32), generate
