"""Link outcomes for one trial at a time."""

from typing import NamedTuple

import numpy as np

from relaync.native.jit import helper
from relaync.native.random import fill_random
from relaync.native.wide import WORDS
from relaync.simulation.link_table import FIRST, REPLAYED, LinkTable


class TrialChannel(NamedTuple):
    """`delivered[link]` is this slot's outcome, 0 or 1."""

    links: LinkTable
    random: np.ndarray
    draws: np.ndarray
    places: np.ndarray  # per file of traces, the row for this slot
    delivered: np.ndarray


def trial_channel(links: LinkTable, random: np.ndarray) -> TrialChannel:
    """A channel that draws from the generators `random`."""
    count = len(links.kinds)
    draws = np.zeros(count + WORDS, np.uint64)
    return TrialChannel(links, random, draws, np.zeros(len(links.lengths), np.int64), np.zeros(count, np.uint8))


@helper
def restart_channel(channel: TrialChannel) -> None:
    """Begin a new trial."""
    fill_random(channel.random, channel.draws, len(channel.places))
    for file in range(len(channel.places)):
        channel.places[file] = channel.draws[file] % np.uint64(channel.links.lengths[file])
    for link in range(len(channel.delivered)):
        channel.delivered[link] = FIRST


@helper
def next_slot(channel: TrialChannel) -> None:
    """Step every link."""
    links, delivered = channel.links, channel.delivered
    fill_random(channel.random, channel.draws, len(delivered))
    for link in range(len(delivered)):
        delivered[link] = channel.draws[link] >= links.losses[link, delivered[link]]
    if len(channel.places):
        for link in range(len(delivered)):
            if links.kinds[link] == REPLAYED:
                delivered[link] = links.outcomes[links.starts[link] + channel.places[links.files[link]]]
        for file in range(len(channel.places)):
            channel.places[file] = (channel.places[file] + 1) % links.lengths[file]
