"""`half-duplex` on the lanes. A relay that broadcasts has rank P, so all that it sends is useful."""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import implements
from relaync.native.wide import Wide, load, splat, store, wides
from relaync.simulation.lanes import driver
from relaync.simulation.lanes.channel import Channel, delivered
from relaync.simulation.lanes.counters import assign, differs, increment, increment_twice, new_counter


class _HalfDuplex(NamedTuple):
    packets: int
    fetched: np.ndarray  # a counter per relay
    sending: np.ndarray
    rank: np.ndarray


def half_duplex_lanes(scenario: Scenario) -> driver.LaneSimulator:
    """The simulator for `scenario`."""
    packets = scenario.packets

    def new_relay(slots: int) -> _HalfDuplex:
        fetched = wides(len(scenario.uplink), packets.bit_length())
        return _HalfDuplex(packets, fetched, wides(slots), new_counter(packets))

    return driver.LaneSimulator(scenario, new_relay, packets)


@implements(driver.restart, _HalfDuplex)
def _restart(relay: _HalfDuplex) -> None:
    for fetched in relay.fetched:
        assign(fetched, 0)


@implements(driver.plan, _HalfDuplex)
def _plan(relay: _HalfDuplex, channel: Channel, slot: int) -> Wide:
    sending = first = splat(-1)
    for hop in range(channel.links.hops):
        fetching = differs(relay.fetched[hop], relay.packets)
        arrived = sending & fetching & delivered(channel, hop, slot)
        increment(relay.fetched[hop], arrived)
        sending, first = ~fetching, first if hop else arrived
    store(relay.sending, slot, sending)
    return first


@implements(driver.join, _HalfDuplex)
def _join(relay: _HalfDuplex) -> None:
    assign(relay.rank, -relay.packets)


@implements(driver.receive, _HalfDuplex)
def _receive(relay: _HalfDuplex, slot: int, heard: Wide, overheard: Wide) -> Wide:
    return increment_twice(relay.rank, heard & load(relay.sending, slot), overheard)
