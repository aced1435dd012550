"""GF(2) with 64 coefficients to a word.

A basis is stored by words: ``basis[word * rows + pivot]``, 0 where there is no such pivot. So eight rows are handled at
once, with no branch on the data.
"""

import numpy as np

from relaync.native.jit import helper
from relaync.native.wide import WORDS, Wide, load, load_at, splat, store_at, sum_words, xor_words
from relaync.native.words import count_bits, lowest_bit, signed


def bit_basis_words(length: int) -> int:
    """The words of a basis: its rows, then which columns are pivots, then room for one vector."""
    return -(-length // 64) * (-(-length // WORDS) * WORDS + 2)


@helper
def _keep(rows: Wide, flags: Wide) -> Wide:
    return rows & ~((flags & 1) + -1)


@helper
def insert_bits(basis: np.ndarray, vector: np.ndarray, length: int, steps: np.ndarray) -> tuple[bool, int]:
    """Gauss-Jordan. Returns whether `vector` was useful, and the row operations. `steps` holds 0 to 7."""
    words, rows = len(vector), (length + WORDS - 1) & -WORDS
    if words == 1:
        return _insert_word(basis, signed(vector[0]), rows, load(steps, 0))
    pivots, reduced = basis[words * rows :], basis[words * (rows + 1) :]
    operations, pivot = 0, -1
    for word in range(words):
        total = splat(0)
        for row in range(0, rows, WORDS):
            flags = splat(signed(vector[row >> 6]) >> (row & 63)) >> load(steps, 0)
            total ^= _keep(load_at(basis, 8 * (word * rows + row)), flags)
        rest = signed(vector[word]) ^ xor_words(total)
        reduced[word] = rest
        operations += count_bits(signed(vector[word] & pivots[word]))
        if rest and pivot < 0:
            pivot = 64 * word + lowest_bit(rest)
    if pivot < 0:
        return False, operations
    for row in range(0, rows, WORDS):
        flags = load_at(basis, 8 * ((pivot >> 6) * rows + row)) >> (pivot & 63)
        operations += sum_words(flags & 1)
        for word in range(pivot >> 6, words):
            at = 8 * (word * rows + row)
            store_at(basis, at, load_at(basis, at) ^ _keep(splat(signed(reduced[word])), flags))
    for word in range(words):
        basis[word * rows + pivot] = reduced[word]
    pivots[pivot >> 6] |= np.uint64(1 << (pivot & 63))
    return True, operations


@helper
def _insert_word(basis: np.ndarray, vector: int, rows: int, steps: Wide) -> tuple[bool, int]:
    total, flags = splat(0), splat(vector) >> steps
    for row in range(0, rows, WORDS):
        total ^= _keep(load_at(basis, 8 * row), flags)
        flags = flags >> WORDS
    rest, pivots = vector ^ xor_words(total), signed(basis[rows])
    operations = count_bits(vector & pivots)
    if not rest:
        return False, operations
    pivot, changed = lowest_bit(rest), splat(0)
    for row in range(0, rows, WORDS):
        values = load_at(basis, 8 * row)
        changed = changed + ((values >> pivot) & 1)
        store_at(basis, 8 * row, values ^ _keep(splat(rest), values >> pivot))
    basis[np.uint64(pivot)], basis[rows] = rest, pivots | 1 << pivot
    return True, operations + sum_words(changed)


@helper
def mix_bits(rows: np.ndarray, count: int, draws: np.ndarray, out: np.ndarray) -> None:
    """XOR those of the first `count` rows that the bits of `draws` pick."""
    for word in range(len(out)):
        total = 0
        for first in range(0, count, 64):
            flags = signed(draws[first >> 6])
            flags &= -1 if count - first >= 64 else ~(-1 << (count - first))
            while flags:
                total ^= signed(rows[np.uint64(first + lowest_bit(flags)), word])
                flags &= flags - 1
        out[word] = total
