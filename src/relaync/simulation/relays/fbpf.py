"""`fbpf`: never codes, and broadcasts the stored packet that it has sent the fewest times, the oldest on a tie.

So an older packet has always been sent at least as often as a newer one, and the most-sent is the oldest of all. In a
line, a relay ignores a repeat of a packet that it holds.
"""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import helper, implements
from relaync.simulation.code_design import Design
from relaync.simulation.lanes.fbpf import fbpf_lanes
from relaync.simulation.tally import Simulator
from relaync.simulation.vectors.driver import VectorSimulator, act
from relaync.simulation.vectors.network import Network, copy_vector
from relaync.simulation.vectors.space import LABEL


class _Fbpf(NamedTuple):
    arrivals: np.ndarray
    sent: np.ndarray  # [relay, place]


def simulator(scenario: Scenario) -> Simulator:
    """Lanes for one relay and the perfect code."""
    hops = len(scenario.uplink)
    if scenario.is_perfect and hops == 1:
        return fbpf_lanes(scenario)

    def places(design: Design, slots: int) -> int:
        return min(scenario.buffer or slots, slots)

    def new_relay(design: Design, slots: int) -> _Fbpf:
        return _Fbpf(np.zeros(hops, np.int64), np.zeros((hops, places(design, slots)), np.int64))

    return VectorSimulator(scenario, new_relay, places, stand_in=LABEL)


@implements(act, _Fbpf)
def _act(relay: _Fbpf, network: Network, hop: int, slot: int, arrived: bool) -> bool:
    buffer, sent = network.buffers[hop], relay.sent[hop]
    if slot == 0:
        relay.arrivals[hop] = 0
    if arrived and not (hop and _holds(buffer[: network.held[hop]], network.packets[hop])):
        copy_vector(buffer[relay.arrivals[hop] % len(sent)], network.packets[hop])
        sent[relay.arrivals[hop] % len(sent)] = 0
        relay.arrivals[hop] += 1
        network.held[hop] = min(relay.arrivals[hop], len(sent))
    if not network.held[hop]:
        return False
    chosen = (relay.arrivals[hop] - 1) % len(sent)
    for _ in range(network.held[hop] - 1):
        older = (chosen or len(sent)) - 1
        if sent[older] != sent[chosen]:
            break
        chosen = older
    sent[chosen] += 1
    copy_vector(network.packets[hop + 1], buffer[chosen])
    return True


@helper
def _holds(buffer: np.ndarray, vector: np.ndarray) -> bool:
    for place in range(len(buffer) - 1, -1, -1):
        word = 0
        while word < len(vector) and buffer[place, word] == vector[word]:
            word += 1
        if word == len(vector):
            return True
    return False
