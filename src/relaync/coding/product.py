"""A matrix of coefficients times a matrix of packets.

The matrix and the packets are the codec's own arrays, whose rows are padded to whole vectors, so reading never leaves
them. The output is the caller's, and is written to the exact byte.
"""

from typing import Any

import numpy as np

from relaync.coding.kernels import times
from relaync.coding.tiles import ROWS, tile, widest_tile
from relaync.native.jit import helper, subroutine
from relaync.native.wide import Wide, load_at, nonzero_bytes, splat, store_at
from relaync.native.words import copy_bytes, count_bits, lowest_bit

BAND = 256
"""The most rows that `multiply` takes at once."""

SCRATCH = 64 + BAND


def padded(size: int) -> int:
    """The length of a row that holds `size` bytes: an odd number of vectors, so that rows spread over the cache."""
    return 64 * (-(-size // 64) | 1)


@subroutine
def multiply(
    table: np.ndarray,
    matrix: np.ndarray,
    source: np.ndarray,
    count: int,
    out: np.ndarray,
    start: int,
    scratch: np.ndarray,
) -> None:
    """``out[:, start:] = matrix[:, :count] @ source[:count]``, for at most BAND rows.

    One or two rows go singly, as do rows that are mostly zeros, as in a sparse or systematic code. The others go
    through the tiles, a few columns at a time so that those columns of `source` stay in the first-level cache.
    """
    length = out.shape[1] - start
    dense = 0
    for row in range(len(out)):
        terms = 0
        for column in range(0, count, 64):
            terms += count_bits(_nonzero(matrix, row, column, count))
        if len(out) < 3 or terms == 1 or 3 * terms < count:
            _single_row(table, matrix, row, source, count, out, start, scratch)
        else:
            scratch[64 + dense] = row
            dense += 1
    column = 0
    while column < length:
        left = (length - column + 63) // 64
        width = 1 if widest_tile(table) == 1 or left < 3 else 4 if left % 4 == 0 or left > 9 or left in (5, 7) else 3
        for first in range(0, dense, ROWS):
            rows = _four_rows(scratch[64 + first : 64 + dense])
            if width == 4:
                _put_tile(out, rows, start + column, tile(table, matrix, rows, source, count, column, 4), scratch)
            elif width == 3:
                _put_tile(out, rows, start + column, tile(table, matrix, rows, source, count, column, 3), scratch)
            else:
                _put_tile(out, rows, start + column, tile(table, matrix, rows, source, count, column, 1), scratch)
        column += 64 * width


@helper
def _nonzero(matrix: np.ndarray, row: int, column: int, count: int) -> int:
    flags = nonzero_bytes(load_at(matrix[row], column))
    return flags if count - column >= 64 else flags & ~(-1 << (count - column))


@helper
def _four_rows(rows: np.ndarray) -> tuple[int, int, int, int]:
    """The first four, the last one repeated if there are fewer."""
    last = len(rows) - 1
    return 0 + rows[0], 0 + rows[min(1, last)], 0 + rows[min(2, last)], 0 + rows[min(3, last)]


@helper
def _put(row: np.ndarray, column: int, value: Wide, scratch: np.ndarray) -> None:
    if column + 64 <= len(row):
        store_at(row, column, value)
    else:
        store_at(scratch, 0, value)
        copy_bytes(row, column, scratch, 0, len(row) - column)


@helper
def _put_tile(out: np.ndarray, rows: tuple[int, int, int, int], column: int, sums: Any, scratch: np.ndarray) -> None:
    last = len(sums[0]) - 1
    for index in range(ROWS):
        for vector in range(last):
            store_at(out[rows[index]], column + 64 * vector, sums[index][vector])
    for index in range(ROWS):
        _put(out[rows[index]], column + 64 * last, sums[index][last], scratch)


@helper
def _single_row(
    table: np.ndarray,
    matrix: np.ndarray,
    row: int,
    source: np.ndarray,
    count: int,
    out: np.ndarray,
    start: int,
    scratch: np.ndarray,
) -> None:
    """One row, by its non-zero terms, four vectors at a time. Past the row's end the last vector is read again."""
    length = out.shape[1] - start
    last = (length - 1) // 64 * 64
    for column in range(0, length, 256):
        second, third, fourth = min(column + 64, last), min(column + 128, last), min(column + 192, last)
        a = b = c = d = splat(0)
        for first in range(0, count, 64):
            flags = _nonzero(matrix, row, first, count)
            while flags:
                term = first + lowest_bit(flags)
                factor, packet = matrix[row, term], source[term]
                a ^= times(table, factor, load_at(packet, column))
                b ^= times(table, factor, load_at(packet, second))
                c ^= times(table, factor, load_at(packet, third))
                d ^= times(table, factor, load_at(packet, fourth))
                flags &= flags - 1
        for at, total in (column, a), (second, b), (third, c), (fourth, d):
            _put(out[row], start + at, total, scratch)
