"""`forward` on the lanes: a receiver gains a packet when all the links on its path deliver."""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import implements
from relaync.native.wide import Wide, load, splat, store, wides
from relaync.simulation.lanes import driver
from relaync.simulation.lanes.channel import Channel, delivered
from relaync.simulation.lanes.counters import assign, increment, new_counter


class _Forward(NamedTuple):
    packets: int
    arrived: np.ndarray
    rank: np.ndarray


def forward_lanes(scenario: Scenario) -> driver.LaneSimulator:
    """The simulator for `scenario`."""
    packets = scenario.packets
    return driver.LaneSimulator(scenario, lambda slots: _Forward(packets, wides(slots), new_counter(packets)), buffer=0)


@implements(driver.restart, _Forward)
def _restart(relay: _Forward) -> None:
    pass


@implements(driver.plan, _Forward)
def _plan(relay: _Forward, channel: Channel, slot: int) -> Wide:
    arrived = splat(-1)
    for hop in range(channel.links.hops):
        arrived &= delivered(channel, hop, slot)
    store(relay.arrived, slot, arrived)
    return arrived


@implements(driver.join, _Forward)
def _join(relay: _Forward) -> None:
    assign(relay.rank, -relay.packets)


@implements(driver.receive, _Forward)
def _receive(relay: _Forward, slot: int, heard: Wide, overheard: Wide) -> Wide:
    return increment(relay.rank, (heard & load(relay.arrived, slot)) | overheard)
