"""Explicit SIMD vectors of eight lanes for kernels, because numba does not vectorise loops as short as a patch's row.

They are LLVM's portable vectors, and support +, - and * with each other and with scalars. An index counts elements
through a C-contiguous array as if it were flat, and is not checked against its bounds.

Each intrinsic returns its signature and a function that emits its LLVM code. Callers leave out the first parameter,
which is numba's typing context.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any  # the annotation for a vector

_WIDTH = 8
# A multiplication and an addition may be fused, but nothing is reordered.
_FLAGS = ("contract",)
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))


class _LanesType(types.Type):
    """The numba type of a vector of eight floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold a `_LanesType` as an LLVM vector."""

    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), _WIDTH))


_SINGLE, _DOUBLE = _LanesType(types.float32), _LanesType(types.float64)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), _WIDTH), ir.VectorType(_I32, _WIDTH)


def _at(context: Any, builder: Any, kind: Any, array: Any, index: Any, pointee: Any) -> Any:
    """Emit a pointer, of type `pointee`, to the element at a flat index of an array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emit a vector of the lanes that `order` lists."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _repeated(builder: Any, scalar: Any, count: int = _WIDTH) -> Any:
    """Emit a vector that has the scalar in every lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, _I32(0))
    return _shuffled(builder, first, [0] * count)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: _LanesType) -> Any:
    """Return a vector as it is, or emit a scalar converted and broadcast to the `wanted` vector type."""
    return value if kind == wanted else _repeated(builder, context.cast(builder, value, kind, wanted.dtype))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to the LLVM intrinsic of this name, whose return type is `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load eight elements from a flat index on. Bytes are converted to single precision."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), _WIDTH)
        vector = builder.load(_at(context, builder, array, arguments[0], arguments[1], stored), align=1)
        return builder.sitofp(builder.zext(vector, _INTEGERS), _FLOATS) if array.dtype == types.uint8 else vector

    return (_DOUBLE if array.dtype == types.float64 else _SINGLE)(array, types.int64), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Store a vector from a flat index on. The array must have the vector's element type."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _at(context, builder, array, arguments[0], arguments[1], arguments[2].type), align=1
        )

    return (types.none(array, types.int64, lanes), build) if lanes.dtype == array.dtype else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the element at a flat index into the processor's cache."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _at(context, builder, array, arguments[0], arguments[1], _I8)
        # The three constants ask for a read, kept in every level of the cache, of data rather than code.
        _llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.none(array, types.int64), build


@intrinsic
def zeros(_: Any) -> Any:
    """Return a single-precision vector of zeros."""
    return _SINGLE(), lambda *_: ir.Constant(_FLOATS, None)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of a vector's lanes, added in the vector's precision and converted to double."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for half in (4, 2, 1):
            vector = builder.fadd(*(_shuffled(builder, vector, list(range(at, at + half))) for at in (0, half)))
        return context.cast(builder, builder.extract_element(vector, _I32(0)), lanes.dtype, types.float64)

    return types.float64(lanes), build


@intrinsic
def clamped(_: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Clamp each lane between `low` and `high`. A NaN becomes `low`, so that the result is safe as an index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for relation, bound, kind in zip("><", arguments[1:], (low, high), strict=True):
            bound = _as_lanes(context, builder, bound, kind, lanes)
            vector = builder.select(builder.fcmp_ordered(relation, vector, bound), vector, bound)
        return vector

    return lanes(lanes, low, high), build


@intrinsic
def truncated(_: Any, lanes: Any) -> Any:
    """Truncate each lane of a single-precision vector towards zero."""
    return _SINGLE(_SINGLE), lambda _, builder, __, given: builder.sitofp(builder.fptosi(given[0], _INTEGERS), _FLOATS)


@intrinsic
def gather_pairs(_: Any, pixels: Any, indices: Any) -> Any:
    """Return two vectors: the bytes at eight flat indices, given as whole-numbered floats, and the bytes after them."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places, pairs = builder.fptosi(arguments[1], _INTEGERS), ir.Constant(ir.VectorType(_I16, _WIDTH), None)
        for lane in map(_I32, range(_WIDTH)):
            index = builder.zext(builder.extract_element(places, lane), _I64)
            pair = builder.load(_at(context, builder, pixels, arguments[0], index, _I16), align=1)
            pairs = builder.insert_element(pairs, pair, lane)
        both = builder.bitcast(pairs, ir.VectorType(_I8, 2 * _WIDTH))
        halves = (_shuffled(builder, both, list(range(first, 2 * _WIDTH, 2))) for first in (0, 1))
        floats = [builder.sitofp(builder.zext(half, _INTEGERS), _FLOATS) for half in halves]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(_SINGLE, 2)(pixels, _SINGLE), build


@intrinsic
def contrast_bits(_: Any, pixels: Any, centre: Any, other: Any, threshold: Any) -> Any:
    """Compare the 32 pixels from the flat index `other` on with the 32 from `centre` on.

    Bit i of the result is set if pixel `other + i` is brighter than pixel `centre + i` by more than `threshold`, and
    bit 32 + i if it is darker by more than that.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = ir.VectorType(_I8, 32)
        own, theirs = (
            builder.load(_at(context, builder, pixels, arguments[0], i, row), align=1) for i in arguments[1:3]
        )
        margin, halves = _repeated(builder, builder.trunc(arguments[3], _I8), 32), []
        for relation, name in ((">", "llvm.uadd.sat.v32i8"), ("<", "llvm.usub.sat.v32i8")):
            beyond = builder.icmp_unsigned(relation, theirs, _llvm(builder, name, row, own, margin))
            halves.append(builder.zext(builder.bitcast(beyond, _I32), _I64))
        return builder.or_(halves[0], builder.shl(halves[1], _I64(32)))

    return types.int64(pixels, types.int64, types.int64, types.int64), build


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """Count the bits that are set in a 64-bit word."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.ctpop(given[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the index of the lowest bit that is set in a 64-bit word."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], ir.IntType(1)(0))


def _define(operations: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Overload Python's `operations` with an LLVM instruction, wherever at least one operand is a vector."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _LanesType) else b

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = (_as_lanes(context, builder, *pair, kind) for pair in zip(arguments, (a, b), strict=True))
            return getattr(builder, instruction)(*both, flags=_FLAGS)

        return kind(a, b), build

    # numba requires this signature to match the lambda's, so it can have no annotations.
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if isinstance(a, _LanesType) or isinstance(b, _LanesType) else None

    for operation in operations:
        overload(operation, jit_options={"forceinline": True, "_nrt": False})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
