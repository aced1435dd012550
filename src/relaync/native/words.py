"""Operations on single words and runs of bytes that Numba does not offer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from relaync.native.wide import address_at

signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""A word as a signed number. Numba turns a mix of signed and unsigned operands into floats."""


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The index of the lowest set bit of a word that is not 0."""
    return types.int64(types.int64), lambda context, builder, _, arguments: builder.cttz(*arguments, ir.IntType(1)(1))


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """How many bits of a word are set."""
    return types.int64(types.int64), lambda context, builder, _, arguments: builder.ctpop(*arguments)


@intrinsic
def copy_bytes(typing: Any, target: Any, target_offset: Any, source: Any, source_offset: Any, count: Any) -> Any:
    """``memcpy`` between contiguous arrays, by byte offsets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, start = (
            address_at(context, builder, target, *arguments[:2]),
            address_at(context, builder, source, *arguments[2:4]),
        )
        cgutils.raw_memcpy(builder, to, start, arguments[4], 1)

    return types.void(target, types.int64, source, types.int64, types.int64), generate
