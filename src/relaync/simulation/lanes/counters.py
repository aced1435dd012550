"""One counter per lane, stored by bit planes: row b holds bit b of all 512 counters."""

import numpy as np

from relaync.native.jit import helper
from relaync.native.wide import Wide, any_set, count_set, load, splat, store, wides


def new_counter(highest: int) -> np.ndarray:
    """Counters that can hold `highest`."""
    return wides(max(highest.bit_length(), 1))


@helper
def assign(counter: np.ndarray, value: int) -> None:
    """Set every lane to `value`, modulo the counter's range. From -n, the n-th increment overflows."""
    for bit in range(len(counter)):
        store(counter, bit, splat(-((value >> bit) & 1)))


@helper
def increment(counter: np.ndarray, lanes: Wide) -> Wide:
    """Add 1 in `lanes`, and return those that overflowed."""
    for bit in range(len(counter)):
        plane = load(counter, bit)
        store(counter, bit, plane ^ lanes)
        lanes &= plane
    return lanes


@helper
def increment_twice(counter: np.ndarray, first: Wide, second: Wide) -> Wide:
    """`increment` for two sets of lanes. It is quick when the second is empty."""
    overflowed = increment(counter, first)
    return overflowed | increment(counter, second) if any_set(second) else overflowed


@helper
def step(counter: np.ndarray, up: Wide, down: Wide) -> None:
    """Add 1 in the lanes `up` and take 1 in the lanes `down`. A lane may be in both."""
    carry = up ^ down
    for bit in range(len(counter)):
        plane = load(counter, bit)
        store(counter, bit, plane ^ carry)
        carry &= plane ^ down


@helper
def differs(counter: np.ndarray, value: int) -> Wide:
    """The lanes that do not hold `value`."""
    lanes = splat(0)
    for bit in range(len(counter)):
        lanes |= load(counter, bit) ^ -((value >> bit) & 1)
    return lanes


@helper
def add_moments(counter: np.ndarray, sums: np.ndarray) -> None:
    """Add the sum of the counters and the sum of their squares to `sums`."""
    for bit in range(len(counter)):
        plane = load(counter, bit)
        sums[0] += float(1 << bit) * count_set(plane)
        for other in range(len(counter)):
            sums[1] += float(1 << (bit + other)) * count_set(plane & load(counter, other))
