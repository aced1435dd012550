"""Fields too large for a byte, with a coefficient to a word: GF(2^n) by logarithms, or the prime field without them."""

import numpy as np

from relaync.native.jit import helper, subroutine
from relaync.native.words import signed
from relaync.simulation.code_design import PRIME

_PRIME = np.uint64(PRIME)


@helper
def add_multiple(powers: np.ndarray, logs: np.ndarray, target: np.ndarray, factor: int, row: np.ndarray) -> None:
    """``target += factor * row``. `powers` goes round twice."""
    if not len(logs):
        for column in range(len(row)):
            total = target[column] + np.uint64(np.uint32(factor)) * np.uint64(np.uint32(row[column]))
            total = (total & _PRIME) + (total >> np.uint64(31))
            target[column] = min(total, total - _PRIME)
    elif factor:
        for column in range(len(row)):
            if row[column]:
                target[column] ^= np.uint64(powers[logs[factor] + logs[row[column]]])


@helper
def _negative(logs: np.ndarray, element: int) -> int:
    return signed(element) if len(logs) else PRIME - signed(element)


@helper
def _inverse(powers: np.ndarray, logs: np.ndarray, element: int) -> int:
    if len(logs):
        return powers[len(logs) - 1 - logs[element]]
    result, square, exponent = np.uint64(1), np.uint64(element), PRIME - 2
    while exponent:
        result = result * square % _PRIME if exponent & 1 else result
        square, exponent = square * square % _PRIME, exponent >> 1
    return signed(result)


@subroutine
def insert_words(powers: np.ndarray, logs: np.ndarray, basis: np.ndarray, vector: np.ndarray) -> tuple[bool, int]:
    """Gauss-Jordan on P + 1 rows: row p has pivot p or is 0, and the last is scratch."""
    length, operations, pivot = len(vector), 0, -1
    rows = basis[: (length + 1) * length].reshape(length + 1, length)
    rest = rows[length]
    for column in range(length):
        rest[column] = vector[column]
    for column in range(length):
        if rows[column, column] and vector[column]:
            add_multiple(powers, logs, rest, _negative(logs, vector[column]), rows[column])
            operations += 1
    for column in range(length - 1, -1, -1):
        pivot = column if rest[column] else pivot
    if pivot < 0:
        return False, operations
    add_multiple(powers, logs, rows[pivot], _inverse(powers, logs, rest[pivot]), rest)
    operations += rest[pivot] != 1
    for other in range(pivot):
        if rows[other, pivot]:
            add_multiple(powers, logs, rows[other], _negative(logs, rows[other, pivot]), rows[pivot])
            operations += 1
    return True, operations
