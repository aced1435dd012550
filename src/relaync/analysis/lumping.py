"""The ranks of n like receivers as one number, and one broadcast's effect on it.

Sorted ranks r_1 <= ... <= r_n have the index sum_a C(r_a + a - 1, a), which is the combinatorial number system. So
the states with no rank above s are the first C(s + n, n), whatever P is, and raising the last receiver of rank k, at
position a, adds C(k + a - 1, k) to the index.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from relaync.native.jit import helper, kernel


class Lumped(NamedTuple):
    """For each rank k, entries `first[k]` to `first[k + 1]` list the states that have receivers at k, in order."""

    first: np.ndarray
    state: np.ndarray
    position: np.ndarray  # how many receivers have rank k or less
    peers: np.ndarray  # how many have rank k
    steps: np.ndarray  # [k, a] = C(k + a - 1, k)
    movers: np.ndarray  # [m, i] = Pr(i of m receivers hear a broadcast)


def lump(packets: int, size: int, probability: float) -> Lumped:
    """The tables for `size` receivers on links of `probability`."""
    steps = np.zeros((packets + 1, size + 2), np.int64)
    steps[0, 1:] = 1
    for rank in range(1, packets + 1):
        steps[rank] = np.cumsum(steps[rank - 1])
    per_rank = int(steps[packets, size])  # the states with a receiver at any one rank
    first = np.arange(packets + 1) * per_rank
    state, position, count = (np.empty(first[-1], np.int32) for _ in range(3))
    tables = Lumped(first, state, position, count, steps, _binomial_table(size, probability))
    _enumerate(tables, np.zeros(size, np.int64), first[:-1].copy(), int(steps[packets, size + 1]))
    return tables


def _binomial_table(size: int, probability: float) -> np.ndarray:
    trials, hits = np.tril_indices(size + 1)
    table = np.zeros((size + 1, size + 1))
    ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)
    table[trials, hits] = np.exp(ways + xlogy(hits, probability) + xlog1py(trials - hits, -probability))
    return table / table.sum(axis=1, keepdims=True)


@kernel
def _enumerate(tables: Lumped, ranks: np.ndarray, cursor: np.ndarray, states: int) -> None:
    size = len(ranks)
    for state in range(states):
        start = 0
        for end in range(1, size + 1):
            rank = ranks[start]
            if end == size or ranks[end] != rank:
                if rank < len(cursor):
                    entry = cursor[rank]
                    tables.state[entry], tables.position[entry], tables.peers[entry] = state, end, end - start
                    cursor[rank] += 1
                start = end
        lowest = 0
        while lowest + 1 < size and ranks[lowest + 1] == ranks[lowest]:
            ranks[lowest] = 0
            lowest += 1
        ranks[lowest] += 1


@kernel
def broadcast_to_group(law: np.ndarray, tables: Lumped, level: int) -> None:
    """Push `law[before, state, after]` through one broadcast from a relay of rank `level`, in place.

    Ranks go from high to low, so that nobody moves twice, and states too, so that no mass is read after it moved.
    """
    for block in law:
        for rank in range(level - 1, -1, -1):
            start = tables.first[rank]
            for entry in range(start + tables.steps[level, len(tables.movers) - 1] - 1, start - 1, -1):
                _scatter(block, tables, rank, entry)


@helper
def _scatter(block: np.ndarray, tables: Lumped, rank: int, entry: int) -> None:
    state, position, count = tables.state[entry], tables.position[entry], tables.peers[entry]
    target = state
    if block.shape[1] == 1:
        mass = block[state, 0]
        for moved in range(1, count + 1):
            target += tables.steps[rank, position - moved + 1]
            block[target, 0] += mass * tables.movers[count, moved]
        block[state, 0] = mass * tables.movers[count, 0]
        return
    for moved in range(1, count + 1):
        target += tables.steps[rank, position - moved + 1]
        weight = tables.movers[count, moved]
        for after in range(block.shape[1]):
            block[target, after] += block[state, after] * weight
    weight = tables.movers[count, 0]
    for after in range(block.shape[1]):
        block[state, after] *= weight


@kernel
def broadcast_to_one(law: np.ndarray, probability: float) -> None:
    """The same for a group of one, whose state is its rank and whose last state is the relay's rank."""
    level, width = law.shape[1] - 1, law.shape[2]
    for before in range(law.shape[0]):
        if width == 1:
            below = 0.0
            for rank in range(level):
                mass = law[before, rank, 0]
                law[before, rank, 0] = mass * (1 - probability) + below
                below = mass * probability
            law[before, level, 0] += below
            continue
        for rank in range(level, 0, -1):
            stay = 1.0 if rank == level else 1 - probability
            upper, lower = law[before, rank], law[before, rank - 1]
            for after in range(width):
                upper[after] = upper[after] * stay + lower[after] * probability
        for after in range(width):
            law[before, 0, after] *= 1 - probability
