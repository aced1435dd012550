"""`half-duplex-opportunistic`: sees the ranks and this slot's downlinks, then fetches or broadcasts.

The rule is ours. Every slot that is not a fetch is a cost, and a broadcast put off until the end reaches each receiver
only with its delivery probability. So the relay broadcasts early if this slot does better than that, for the receivers
that matter: each is weighted by `_URGENCY` to the power of the slots that it still needs. In a line, the relays before
the last are plain `half-duplex`.
"""

from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import helper, implements
from relaync.simulation.tally import Simulator
from relaync.simulation.vectors.driver import VectorSimulator, act
from relaync.simulation.vectors.network import Network, broadcast_mix, keep_if_useful
from relaync.simulation.vectors.space import RANK

_URGENCY = 2.0


class _Opportunistic(NamedTuple):
    chances: np.ndarray  # per receiver, the delivery probability
    useless_mix: float


def simulator(scenario: Scenario) -> Simulator:
    """Without direct links, the perfect code needs only ranks."""
    groups = scenario.groups
    chances = np.repeat([group.link.probability for group in groups], [group.size for group in groups])
    found = VectorSimulator(
        scenario,
        lambda design, slots: _Opportunistic(chances, 0.0 if scenario.is_perfect else design.useless_mix),
        stand_in=None if scenario.direct else RANK,
    )
    found.seconds_per_trial += (
        5e-8 * len(chances) * scenario.packets / min(link.probability for link in scenario.uplink.expand())
    )
    return found


@implements(act, _Opportunistic)
def _act(relay: _Opportunistic, network: Network, hop: int, slot: int, arrived: bool) -> bool:
    rank = network.held[hop]
    if rank == network.goal or (rank > 0 and hop + 1 == len(network.held) and _is_a_good_slot(relay, network, rank)):
        return broadcast_mix(network, hop)
    if arrived:
        keep_if_useful(network, hop, True)
    return False


@helper
def _is_a_good_slot(relay: _Opportunistic, network: Network, own_rank: int) -> bool:
    ranks, delivered = network.ranks[len(network.held) :], network.channel.delivered[len(network.held) :]
    longest = advantage = 0.0
    for receiver, chance in enumerate(relay.chances):
        longest = max(longest, (network.goal - ranks[receiver]) / chance)
    for receiver, chance in enumerate(relay.chances):
        lag, missing = own_rank - ranks[receiver], network.goal - ranks[receiver]
        now = 1 - relay.useless_mix**lag if delivered[receiver] and lag > 0 else 0.0
        advantage += (now - chance) * _URGENCY ** (missing / chance - longest) if missing else 0.0
    return advantage >= 0
