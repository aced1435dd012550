"""Gauss-Jordan elimination on coefficient vectors, one vector at a time, with the inverse built in place.

A reduced row is known to be 1 in its own pivot column and 0 in the others, so those columns are free to hold
something else: how the row is made from the packets that were kept. Row p has pivot p and belongs to packet p. It is
stored with 1 added at column p, which lets one multiply-add both clear a column and record that it did. At full rank,
the rows plus the identity are the inverse of the packets' coefficient matrix.
"""

from typing import NamedTuple

import numpy as np

from relaync.coding.kernels import times
from relaync.native.jit import helper
from relaync.native.wide import load_at, nonzero_bytes, splat, store_at
from relaync.native.words import lowest_bit

_SHORT = 256


class Basis(NamedTuple):
    """Views of one block of memory. A row is a whole number of vectors long, and 0 past column P."""

    rows: np.ndarray
    vector: np.ndarray  # the caller puts a packet's coefficients here, one per byte
    reduced: np.ndarray
    free: np.ndarray  # 255 in each column that is not a pivot
    pivots: np.ndarray  # in order of arrival


def basis_bytes(packets: int) -> int:
    """The memory that `basis_in` needs: a multiple of 64."""
    return (packets + 5) * (-(-packets // 64) * 64)


@helper
def basis_in(memory: np.ndarray, packets: int) -> Basis:
    """Lay a basis out at the start of `memory`."""
    width = (packets + 63) // 64 * 64
    rows = memory[: (packets + 3) * width].reshape(packets + 3, width)
    pivots = memory[(packets + 3) * width : (packets + 5) * width].view(np.uint16)
    return Basis(rows[:packets], rows[packets], rows[packets + 1], rows[packets + 2], pivots)


@helper
def clear(basis: Basis) -> None:
    """Make it a basis of rank 0."""
    for column in range(0, len(basis.vector), 64):
        store_at(basis.vector, column, splat(0))
        store_at(basis.free, column, splat(-1))


@helper
def insert(table: np.ndarray, inverses: np.ndarray, basis: Basis, rank: int) -> tuple[int, int]:
    """Add `basis.vector` to a basis of `rank`. Returns its pivot, or -1 if it is useless, and the row operations."""
    rows, reduced, width = basis.rows, basis.reduced, len(basis.vector)
    operations = _reduce(table, basis, rank)
    pivot = -1
    for column in range(0, width, 64):
        flags = nonzero_bytes(load_at(reduced, column) & load_at(basis.free, column))
        if flags:
            pivot = column + lowest_bit(flags)
            break
    if pivot < 0:
        return pivot, operations
    new, factor = rows[pivot], inverses[reduced[pivot]]
    for column in range(0, width, 64):
        store_at(new, column, times(table, factor, load_at(reduced, column)))
    new[pivot] = factor ^ 1
    operations += factor != 1
    if width == 64:
        value = load_at(new, 0)
        for index in range(rank):
            row = rows[basis.pivots[index]]
            operations += row[pivot] != 0
            store_at(row, 0, load_at(row, 0) ^ times(table, row[pivot], value))
    else:
        for index in range(rank):
            row = rows[basis.pivots[index]]
            operations += _add_multiple(table, row, row[pivot], new)
    basis.pivots[rank] = pivot
    basis.free[pivot] = 0
    return pivot, operations


@helper
def _reduce(table: np.ndarray, basis: Basis, rank: int) -> int:
    """Short rows are summed in a register; long ones a row at a time, which suits the cache."""
    vector, operations = basis.vector, 0
    for column in range(0, len(vector), 64):
        total = load_at(vector, column)
        for index in range(rank if len(vector) <= _SHORT else 0):
            pivot = basis.pivots[index]
            total ^= times(table, vector[pivot], load_at(basis.rows[pivot], column))
            operations += column == 0 and vector[pivot] != 0
        store_at(basis.reduced, column, total)
    for index in range(rank if len(vector) > _SHORT else 0):
        pivot = basis.pivots[index]
        operations += _add_multiple(table, basis.reduced, vector[pivot], basis.rows[pivot])
    return operations


@helper
def _add_multiple(table: np.ndarray, target: np.ndarray, factor: int, row: np.ndarray) -> bool:
    if factor:
        for column in range(0, len(row), 64):
            store_at(target, column, load_at(target, column) ^ times(table, factor, load_at(row, column)))
    return factor != 0
