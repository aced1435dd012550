"""Link outcomes for 512 trials at once."""

from typing import NamedTuple

import numpy as np

from relaync.model.links import ABSENT, Link
from relaync.model.scenario import Scenario
from relaync.native.jit import helper, subroutine
from relaync.native.random import advance, fill_random, load_state, new_random, store_state
from relaync.native.wide import BITS, WORDS, Wide, any_set, load, splat, store, wides
from relaync.native.words import signed
from relaync.simulation.link_table import AFTER_DELIVERY, AFTER_LOSS, BURSTY, FIRST, INDEPENDENT, LinkTable, link_table


class Channel(NamedTuple):
    """The uplinks, then a link per group of receivers, then their direct links if they have any."""

    links: LinkTable
    random: np.ndarray
    last: np.ndarray  # per link, the lanes in which it delivered in the slot before
    offsets: np.ndarray  # per file of traces and lane, where the replay starts


def link_effort(link: Link) -> float:
    """Roughly what a link costs per slot, relative to an independent one."""
    return 0 if link == ABSENT else 40 if link.trace else 2 if link.burst else 1


def new_channel(scenario: Scenario) -> Channel:
    """A channel that is yet to be seeded."""
    groups = scenario.groups
    links = [group.link for group in groups] + [group.direct for group in groups if scenario.direct]
    table = link_table(scenario.uplink.expand(), links)
    return Channel(table, wides(4), wides(0), np.zeros((0, BITS), np.uint64))


def seeded(channel: Channel, seed: np.random.SeedSequence) -> Channel:
    """A copy of `channel` with state of its own."""
    links = channel.links
    return Channel(links, new_random(seed), wides(len(links.kinds)), np.zeros((len(links.lengths), BITS), np.uint64))


@helper
def shift_traces(channel: Channel) -> None:
    """Draw new offsets, for 512 new trials."""
    for file in range(len(channel.offsets)):
        fill_random(channel.random, channel.offsets[file], BITS)
        for lane in range(BITS):
            channel.offsets[file, lane] %= np.uint64(channel.links.lengths[file])


@helper
def bernoulli(random: np.ndarray, digits: int) -> Wide:
    """Set each lane with probability `digits` / 2^64, exactly.

    Each lane compares a uniform number with the probability, one binary digit at a time, and is settled at the first
    digit that differs. About eleven rounds settle all 512; a short fraction such as 0.75 needs fewer.
    """
    state = load_state(random)
    below, unsettled = splat(0), splat(-1)
    rest, rounds = signed(digits), 0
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
    if channel.links.kinds[link] == INDEPENDENT:
        return ~bernoulli(channel.random, channel.links.losses[link, FIRST])
    _step_with_memory(channel, link, slot)
    return load(channel.last, link)


@subroutine
def _step_with_memory(channel: Channel, link: int, slot: int) -> None:
    links = channel.links
    if links.kinds[link] == BURSTY:
        last = load(channel.last, link)
        lost_anew = bernoulli(channel.random, links.losses[link, AFTER_DELIVERY if slot else FIRST])
        lost_again = bernoulli(channel.random, links.losses[link, AFTER_LOSS]) if slot else lost_anew
        store(channel.last, link, ~((last & lost_anew) | (~last & lost_again)))
        return
    file = links.files[link]
    length = links.lengths[file]
    outcomes, shift = links.outcomes[links.starts[link] :], slot % length
    for word in range(WORDS):
        bits = 0
        for bit in range(64):
            place = signed(channel.offsets[file, 64 * word + bit]) + shift
            bits |= signed(outcomes[place - length if place >= length else place]) << bit
        channel.last[link, word] = bits
