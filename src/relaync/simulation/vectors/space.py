"""The two things that nodes do with vectors, `insert` and `mix`, for every way of storing one.

A vector is a row of 64-bit words. Besides real ones there are two cheap stand-ins for the perfect code. A LABEL names a
packet, which is enough if no relay mixes. A RANK is the dimension that a packet was mixed from, which is enough if all
that nodes know forms one nested chain of subspaces.
"""

from typing import NamedTuple

import numpy as np

from relaync.coding import elimination, fields
from relaync.coding.kernels import multiplication_table, times
from relaync.native.jit import helper, subroutine
from relaync.native.random import fill_random
from relaync.native.wide import WORDS, load_at, splat, store_at
from relaync.native.words import signed
from relaync.simulation.code_design import PRIME, Design
from relaync.simulation.vectors.bits import bit_basis_words, insert_bits, mix_bits
from relaync.simulation.vectors.large_fields import add_multiple, insert_words

BITS, BYTES, LARGE, LABEL, RANK = range(5)


class Space(NamedTuple):
    """`kind` is chosen at run time, so that one compiled relay serves every code."""

    kind: int
    length: int
    zero: int  # a relay's coefficient is 0 if 32 random bits are below this
    mixing: np.ndarray  # and else one of these; empty for the prime field
    table: np.ndarray
    inverses: np.ndarray
    powers: np.ndarray
    logs: np.ndarray
    steps: np.ndarray


def new_space(design: Design, stand_in: int | None) -> Space:
    """The space of a design's vectors, or of a `stand_in` for them."""
    bits = design.bits or 0
    kind = (BITS if bits == 1 else BYTES if 1 < bits <= 8 else LARGE) if stand_in is None else stand_in
    small = bits if kind == BYTES else 8
    mixing = np.array(design.mixing or range(2**bits if bits else 0), np.int64)
    powers, logs = (np.tile(fields.powers(bits), 2), fields.logarithms(bits)) if bits else (mixing, mixing)
    tables = multiplication_table(small), fields.inverses(small), powers, logs, np.arange(WORDS)
    return Space(kind, design.length, round(design.zero * 2**32), mixing, *tables)


def vector_words(space: Space) -> int:
    """The words of one vector."""
    blocks = -(-space.length // 64)
    return {BITS: blocks, BYTES: 8 * blocks, LARGE: space.length}.get(space.kind, 1)


def basis_words(space: Space, slots: int) -> int:
    """The words that one node's basis takes in a trial of up to `slots` slots."""
    length = space.length
    sizes = {BITS: bit_basis_words(length), BYTES: elimination.basis_bytes(length) // 8, LARGE: length * (length + 1)}
    return sizes.get(space.kind, max(slots, length) // 64 + 1 if space.kind == LABEL else 1)


def stored(space: Space, rows: np.ndarray) -> np.ndarray:
    """Rows of coefficients, on the last axis, as vectors."""
    if space.kind == LARGE:
        return rows.astype(np.uint64)
    padded = np.zeros((*rows.shape[:-1], -(-space.length // 64) * 64), np.uint8)
    padded[..., : rows.shape[-1]] = rows
    if space.kind == BYTES:
        return padded.view(np.uint64)
    return np.packbits(padded, bitorder="little").view(np.uint64).reshape(*rows.shape[:-1], vector_words(space))


@helper
def empty(space: Space, basis: np.ndarray) -> None:
    """Make `basis` one of rank 0."""
    for word in range(0 if space.kind == BYTES else len(basis)):
        basis[word] = 0


@helper
def insert(space: Space, basis: np.ndarray, rank: int, vector: np.ndarray, outer: np.ndarray) -> tuple[bool, int]:
    """Returns whether `vector` raised the rank, and the row operations. Rows of `outer` replace its last columns."""
    if space.kind == BITS:
        return insert_bits(basis, vector, space.length, space.steps)
    if space.kind == BYTES:
        return _insert_bytes(space.table, space.inverses, space.length, basis, rank, vector, outer)
    if space.kind == LARGE:
        return insert_words(space.powers, space.logs, basis, vector)
    value = signed(vector[0])
    if space.kind == RANK or value < 0:
        return rank < value, 0
    is_new = not knows(basis, value)
    basis[value >> 6] |= np.uint64(1 << (value & 63))
    return is_new, 0


@helper
def knows(basis: np.ndarray, label: int) -> bool:
    """Whether a basis of labels has this one."""
    return signed(basis[label >> 6]) >> (label & 63) & 1 != 0


@subroutine
def _insert_bytes(
    table: np.ndarray,
    inverses: np.ndarray,
    length: int,
    memory: np.ndarray,
    rank: int,
    vector: np.ndarray,
    outer: np.ndarray,
) -> tuple[bool, int]:
    basis = elimination.basis_in(memory.view(np.uint8), length)
    if rank == 0:
        elimination.clear(basis)
    for column in range(0, len(basis.vector), 64):
        store_at(basis.vector, column, load_at(vector, column))
    substitutions = 0
    for index in range(len(outer)):
        if basis.vector[length - len(outer) + index]:
            substitutions += 1
            for column in range(0, len(basis.vector), 64):
                store_at(basis.vector, column, load_at(basis.vector, column) ^ load_at(outer[index], column))
    pivot, operations = elimination.insert(table, inverses, basis, rank)
    return pivot >= 0, operations + substitutions


@helper
def mix(space: Space, random: np.ndarray, draws: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray) -> None:
    """Write a random combination of the first `count` rows. `draws` is room for a random word each."""
    if space.kind == RANK:
        out[0] = count
    elif space.kind == BITS:
        fill_random(random, draws, (count + 63) // 64)
        mix_bits(rows, count, draws, out)
    else:
        fill_random(random, draws, count)
        _mix_elements(space, draws, rows, count, out)


@subroutine
def _mix_elements(space: Space, draws: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray) -> None:
    for row in range(count):
        high, low = signed(draws[row] >> np.uint64(32)), signed(draws[row]) & 0xFFFFFFFF
        if len(space.mixing):
            draws[row] = space.mixing[low * len(space.mixing) >> 32] * (high >= space.zero)
        else:
            draws[row] %= np.uint64(PRIME)
    if space.kind == BYTES:
        for column in range(0, 8 * len(out), 64):
            total = splat(0)
            for row in range(count):
                total ^= times(space.table, np.uint8(draws[row]), load_at(rows[row], column))
            store_at(out, column, total)
        return
    for column in range(len(out)):
        out[column] = 0
    for row in range(count):
        add_multiple(space.powers, space.logs, out, signed(draws[row]), rows[row])
