"""`arq`: no coding, and free, instant acknowledgements.

The source repeats a packet until the relay has it, and a relay repeats its oldest until all below it have it.
"""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import helper, implements
from relaync.simulation.tally import Simulator
from relaync.simulation.vectors.driver import VectorSimulator, act
from relaync.simulation.vectors.network import Network
from relaync.simulation.vectors.space import LABEL, knows


class _Arq(NamedTuple):
    fetched: np.ndarray  # per relay, how many packets it has had
    oldest: np.ndarray


def simulator(scenario: Scenario) -> Simulator:
    """A packet is just its number."""
    hops = len(scenario.uplink)
    return VectorSimulator(
        scenario,
        lambda design, slots: _Arq(np.zeros(hops, np.int64), np.zeros(hops, np.int64)),
        lambda design, slots: 0,
        stand_in=LABEL,
    )


@implements(act, _Arq)
def _act(relay: _Arq, network: Network, hop: int, slot: int, arrived: bool) -> bool:
    if slot == 0 and hop == 0:
        for each in range(len(relay.fetched)):
            relay.fetched[each] = relay.oldest[each] = 0
    if hop == 0:
        network.packets[0, 0] = relay.fetched[0] if relay.fetched[0] < network.goal else -1
    relay.fetched[hop] += arrived and relay.fetched[hop] < network.goal
    if hop + 1 < len(relay.fetched):
        relay.oldest[hop] = relay.fetched[hop + 1]
    else:
        while relay.oldest[hop] < relay.fetched[hop] and _all_have(network, relay.oldest[hop]):
            relay.oldest[hop] += 1
    network.held[hop] = relay.fetched[hop] - relay.oldest[hop]
    network.packets[hop + 1, 0] = relay.oldest[hop]
    return network.held[hop] > 0


@helper
def _all_have(network: Network, packet: int) -> bool:
    node = len(network.held)
    while node < len(network.ranks) and knows(network.bases[node], packet):
        node += 1
    return node == len(network.ranks)
