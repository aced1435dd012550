"""`Wide`: eight 64-bit words that compiled code treats as one number.

It is an LLVM vector, so each operator is one instruction with AVX-512, two with AVX2 and four with NEON. In memory a
`Wide` is the last axis, of length `WORDS`, of a C-contiguous uint64 array.
"""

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
_VECTOR = ir.VectorType(_WORD, WORDS)


def wides(*shape: int) -> np.ndarray:
    """A zeroed array of `Wide` values, each on a cache line of its own."""
    size = int(np.prod(shape)) * WORDS
    block = np.zeros(size + WORDS, np.uint64)
    start = -block.ctypes.data % (8 * WORDS) // 8
    return block[start : start + size].reshape(*shape, WORDS)


class _WideType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Wide")


_wide = _WideType()


@register_model(_WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _splat(builder: Any, word: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), word, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WORDS)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def splat(typing: Any, word: Any) -> Any:
    """`word` in all eight places: splat(0) has no bit set and splat(-1) has all."""
    return _wide(types.int64), lambda context, builder, signature, arguments: _splat(builder, arguments[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `Wide` at `index`."""
    return _wide(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the `Wide` at `index`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _wide), generate


@intrinsic
def any_set(typing: Any, value: Any) -> Any:
    """Whether any of the 512 bits is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(builder.icmp_unsigned("!=", arguments[0], _VECTOR(None)), ir.IntType(WORDS))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(_wide), generate


@intrinsic
def count_set(typing: Any, value: Any) -> Any:
    """How many of the 512 bits are set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module = builder.module
        count = cgutils.get_or_insert_function(module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.ctpop.v{WORDS}i64")
        total = cgutils.get_or_insert_function(
            module, ir.FunctionType(_WORD, [_VECTOR]), f"llvm.vector.reduce.add.v{WORDS}i64"
        )
        return builder.call(total, [builder.call(count, arguments)])

    return types.int64(_wide), generate


def _define(operators: list[Callable[..., Any]], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operand = arguments[1] if right == _wide else _splat(builder, arguments[1])
            return getattr(builder, instruction)(arguments[0], operand)

        return _wide(_wide, _wide if right == _wide else types.int64), generate

    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == _wide else None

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
    return (lambda value: value ^ -1) if value == _wide else None
