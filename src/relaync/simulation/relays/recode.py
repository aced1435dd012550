"""`recode`: broadcasts a random combination of its buffer in every slot."""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import implements
from relaync.simulation.lanes.recode import recode_lanes
from relaync.simulation.tally import Simulator
from relaync.simulation.vectors.driver import VectorSimulator, act
from relaync.simulation.vectors.network import Network, broadcast_mix, copy_vector, keep_if_useful


class _Recode(NamedTuple):
    arrivals: np.ndarray


def simulator(scenario: Scenario) -> Simulator:
    """Ranks and lags are enough for a small buffer, direct links or a line of relays, but not for two of those."""
    if scenario.is_perfect and scenario.has_small_buffer + bool(scenario.direct) + (len(scenario.uplink) > 1) < 2:
        return recode_lanes(scenario)
    return VectorSimulator(
        scenario,
        lambda design, slots: _Recode(np.zeros(len(scenario.uplink), np.int64)),
        lambda design, slots: min(scenario.buffer or design.length, design.length),
    )


@implements(act, _Recode)
def _act(relay: _Recode, network: Network, hop: int, slot: int, arrived: bool) -> bool:
    places = network.buffers.shape[1]
    if slot == 0:
        relay.arrivals[hop] = 0
    if arrived and places == network.space.length:
        keep_if_useful(network, hop, False)
    elif arrived:
        copy_vector(network.buffers[hop, relay.arrivals[hop] % places], network.packets[hop])
        relay.arrivals[hop] += 1
        network.held[hop] = min(relay.arrivals[hop], places)
    return broadcast_mix(network, hop)
