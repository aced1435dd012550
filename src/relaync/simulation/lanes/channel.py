"""Link outcomes for 512 trials at once."""

from typing import NamedTuple

import numpy as np

from relaync.model.links import Link
from relaync.native.jit import helper
from relaync.native.random import advance, load_state, new_random, store_state
from relaync.native.wide import Wide, any_set, splat, wides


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
    return channel._replace(random=new_random(seed))


@helper
def bernoulli(random: np.ndarray, digits: int) -> Wide:
    """Set each lane with probability `digits` / 2^64, exactly.

    Each lane compares a uniform number with the probability, one binary digit at a time, and is settled at the first
    digit that differs. About eleven rounds settle all 512; a short fraction such as 0.75 needs fewer.
    """
    state = load_state(random)
    below, unsettled = splat(0), splat(-1)
    rest, rounds = np.int64(digits), 0
    while rest and (rounds < 12 or any_set(unsettled)):  # an earlier exit costs more in wrong guesses than it saves
        output, state = advance(state)
        below |= unsettled & output & (rest >> 63)
        unsettled &= ~output
        rest, rounds = rest << 1, rounds + 1
    store_state(random, state)
    return below


@helper
def delivered(channel: Channel, link: int, slot: int) -> Wide:
    """The lanes in which `link` delivers in this slot. Call it for every slot in turn, from 0."""
    return ~bernoulli(channel.random, channel.losses[link])
