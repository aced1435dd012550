"""`recode` on the lanes.

A receiver's lag is how many dimensions of the relay's buffer it lacks. An arrival adds 1 to the lag, up to the size of
the buffer, and a broadcast heard at a positive lag moves 1 from the lag to the rank.
"""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import implements
from relaync.native.wide import Wide, load, store, wides
from relaync.simulation.lanes import driver
from relaync.simulation.lanes.channel import Channel, delivered
from relaync.simulation.lanes.counters import assign, differs, increment, new_counter, step


class _Recode(NamedTuple):
    packets: int
    buffer: int
    arrived: np.ndarray
    lag: np.ndarray
    rank: np.ndarray


def recode_lanes(scenario: Scenario) -> driver.LaneSimulator:
    """The simulator for `scenario`."""
    packets = buffer = scenario.packets

    def new_relay(slots: int) -> _Recode:
        return _Recode(packets, buffer, wides(slots), new_counter(buffer), new_counter(packets))

    return driver.LaneSimulator(scenario, new_relay, buffer)


@implements(driver.restart, _Recode)
def _restart(relay: _Recode) -> None:
    pass


@implements(driver.plan, _Recode)
def _plan(relay: _Recode, channel: Channel, slot: int) -> Wide:
    arrived = delivered(channel, 0, slot)
    store(relay.arrived, slot, arrived)
    return arrived


@implements(driver.join, _Recode)
def _join(relay: _Recode) -> None:
    assign(relay.lag, 0)
    assign(relay.rank, -relay.packets)


@implements(driver.receive, _Recode)
def _receive(relay: _Recode, slot: int, heard: Wide) -> Wide:
    added = load(relay.arrived, slot) & differs(relay.lag, relay.buffer)
    moved = heard & (added | differs(relay.lag, 0))
    step(relay.lag, added, moved)
    return increment(relay.rank, moved)
