"""`Wide`: eight 64-bit words that compiled code treats as one number.

It is an LLVM vector, so each operator is one instruction with AVX-512, two with AVX2 and four with NEON. In memory a
`Wide` is the last axis, of length `WORDS`, of a C-contiguous uint64 array.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

WORDS = 8
BITS = 64 * WORDS

Wide: TypeAlias = Any

_WORD = ir.IntType(64)
VECTOR = ir.VectorType(_WORD, WORDS)
BYTES = ir.VectorType(ir.IntType(8), 8 * WORDS)


def wides(*shape: int) -> np.ndarray:
    """A zeroed array of `Wide` values, each on a cache line of its own."""
    size = math.prod(shape) * WORDS
    block = np.zeros(size + WORDS, np.uint64)
    start = -block.ctypes.data % (8 * WORDS) // 8
    return block[start : start + size].reshape(*shape, WORDS)


class _WideType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Wide")


wide_type = _WideType()


@register_model(_WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def emit_splat(builder: Any, value: Any, count: int = WORDS) -> Any:
    """Emit a vector of `count` copies of `value`."""
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def splat(typing: Any, word: Any) -> Any:
    """`word` in all eight places: splat(0) has no bit set and splat(-1) has all."""
    return wide_type(types.int64), lambda context, builder, signature, arguments: emit_splat(builder, arguments[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `Wide` at `index`."""
    return wide_type(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the `Wide` at `index`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, wide_type), generate


def address_at(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """Emit a pointer to the byte at `offset` of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, ir.IntType(8).as_pointer()), [offset])


@intrinsic
def load_at(typing: Any, array: Any, offset: Any) -> Any:
    """The 64 bytes at any byte `offset` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = address_at(context, builder, array, *arguments)
        return builder.load(builder.bitcast(pointer, VECTOR.as_pointer()), align=1)

    return wide_type(array, types.int64), generate


@intrinsic
def store_at(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write 64 bytes at any byte `offset` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = address_at(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(pointer, VECTOR.as_pointer()), align=1)

    return types.void(array, types.int64, wide_type), generate


@intrinsic
def nonzero_bytes(typing: Any, value: Any) -> Any:
    """A word whose bit i says whether byte i is not 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.icmp_unsigned("!=", builder.bitcast(arguments[0], BYTES), BYTES(None)), _WORD)

    return types.int64(wide_type), generate


@intrinsic
def any_set(typing: Any, value: Any) -> Any:
    """Whether any of the 512 bits is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(builder.icmp_unsigned("!=", arguments[0], VECTOR(None)), ir.IntType(WORDS))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(wide_type), generate


@intrinsic
def count_set(typing: Any, value: Any) -> Any:
    """How many of the 512 bits are set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module = builder.module
        count = cgutils.get_or_insert_function(module, ir.FunctionType(VECTOR, [VECTOR]), f"llvm.ctpop.v{WORDS}i64")
        total = cgutils.get_or_insert_function(
            module, ir.FunctionType(_WORD, [VECTOR]), f"llvm.vector.reduce.add.v{WORDS}i64"
        )
        return builder.call(total, [builder.call(count, arguments)])

    return types.int64(wide_type), generate


def _fold(name: str) -> Any:
    @intrinsic
    def fold(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            shape, full_name = ir.FunctionType(_WORD, [VECTOR]), f"llvm.vector.reduce.{name}.v{WORDS}i64"
            return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), arguments)

        return types.int64(wide_type), generate

    return fold


sum_words, xor_words = _fold("add"), _fold("xor")


def _define(operators: list[Callable[..., Any]], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operand = arguments[1] if right == wide_type else emit_splat(builder, arguments[1])
            return getattr(builder, instruction)(arguments[0], operand)

        return wide_type(wide_type, wide_type if right == wide_type else types.int64), generate

    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == wide_type else None

    for function in operators:
        overload(function, strict=False, jit_options={"forceinline": True, "_nrt": False})(choose)


_define([operator.and_, operator.iand], "and_")
_define([operator.or_, operator.ior], "or_")
_define([operator.xor, operator.ixor], "xor")
_define([operator.add], "add")
_define([operator.lshift], "shl")
_define([operator.rshift], "lshr")


@overload(operator.invert, strict=False, jit_options={"forceinline": True, "_nrt": False})
def _invert(value: Any) -> Any:
    return (lambda value: value ^ -1) if value == wide_type else None
