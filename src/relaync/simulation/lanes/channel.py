"""Link outcomes for 512 trials at once, from eight SFC64 generators (the algorithm of ``numpy.random.SFC64``)."""

from typing import NamedTuple

import numpy as np

from relaync.model.links import Link
from relaync.native.jit import helper
from relaync.native.wide import WORDS, Wide, any_set, load, splat, store, wides


class Channel(NamedTuple):
    """The state of the generators, and for each link the first 64 binary digits of its loss probability."""

    random: np.ndarray
    losses: np.ndarray


def binary_digits(probability: float) -> int:
    """The first 64 binary digits of a probability below 1."""
    return int(probability * 2.0**64)


def new_channel(links: list[Link]) -> Channel:
    """A channel for `links`, yet to be seeded."""
    return Channel(wides(4), np.array([(1 << 64) - binary_digits(link.probability) for link in links], np.uint64))


def seeded(channel: Channel, seed: np.random.SeedSequence) -> Channel:
    """A copy of `channel` with state of its own."""
    random = wides(4)
    random[:] = seed.generate_state(4 * WORDS, np.uint64).reshape(4, WORDS)
    return channel._replace(random=random)


@helper
def bernoulli(random: np.ndarray, digits: int) -> Wide:
    """Set each lane with probability `digits` / 2^64, exactly.

    Each lane compares a uniform number with the probability, one binary digit at a time, and is settled at the first
    digit that differs. About eleven rounds settle all 512; a short fraction such as 0.75 needs fewer.
    """
    a, b, c, counter = load(random, 0), load(random, 1), load(random, 2), load(random, 3)
    below, unsettled = splat(0), splat(-1)
    rest, rounds = np.int64(digits), 0
    while rest and (rounds < 12 or any_set(unsettled)):  # an earlier exit costs more in wrong guesses than it saves
        output = a + b + counter
        a, b, c, counter = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + output, counter + 1
        below |= unsettled & output & (rest >> 63)
        unsettled &= ~output
        rest, rounds = rest << 1, rounds + 1
    store(random, 0, a)
    store(random, 1, b)
    store(random, 2, c)
    store(random, 3, counter)
    return below


@helper
def delivered(channel: Channel, link: int, slot: int) -> Wide:
    """The lanes in which `link` delivers in this slot. Call it for every slot in turn, from 0."""
    return ~bernoulli(channel.random, channel.losses[link])
