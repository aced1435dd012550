"""The exact delay distribution of `recode` with a full buffer and a perfect code.

The state is the relay's rank and the receivers' ranks. A slot is the relay's step and then an independent step for
each group of like receivers, so the joint law is pushed one axis at a time and no transition matrix exists. The law is
one array per rank of the relay, since no receiver is ahead of it.
"""

import math

import numpy as np

from relaync.analysis.binomial import slots_needed
from relaync.analysis.lumping import broadcast_to_group, broadcast_to_one, lump
from relaync.model.tail import FLOOR

_SECONDS_PER_UPDATE = 5e-10
_SECONDS_PER_CALL = 5e-6


def recode_cost(packets: int, uplink: float, counts: dict[float, int]) -> tuple[float, float]:
    """Rough seconds and bytes that `recode_survival` takes, found without taking any."""
    sizes = list(counts.values())
    if len(sizes) > 30 or sum(_log_states(packets, size) for size in sizes) > math.log(1e12):
        return math.inf, math.inf
    levels = np.unique(np.linspace(0, packets, 200).round())
    layers = [math.exp(sum(_log_states(level, size) for size in sizes)) for level in levels]
    states = sum(layers) * (packets + 1) / len(levels)
    lumped = [size for size in sizes if size > 1]
    tables = sum(12 * packets * math.exp(_log_states(packets, size - 1)) + 48 * size * size for size in lumped)
    updates = states * (2 + len(sizes) + sum(size + 2 * min(size, packets) for size in lumped))
    slots = 0.7 * slots_needed(packets, min(uplink, *counts), FLOOR)
    seconds = slots * (updates * _SECONDS_PER_UPDATE + (packets + 1) * (len(sizes) + 1) * _SECONDS_PER_CALL)
    return seconds, 8 * (states + layers[-1]) + tables


def recode_survival(packets: int, uplink: float, counts: dict[float, int], floor: float) -> np.ndarray:
    """Pr(D > t) until it is at most `floor`. It is the sum of the unfinished mass, so tiny tails stay accurate."""
    groups = sorted(counts.items(), key=lambda group: -group[1])
    tables = [lump(packets, size, probability) if size > 1 else None for probability, size in groups]
    layers = [np.zeros([math.comb(level + size, size) for _, size in groups]) for level in range(packets + 1)]
    layers[0].fill(1)
    survival = [1.0]
    lowest = 0
    while survival[-1] > floor:
        highest = min(len(survival), packets)
        for level in range(highest, lowest - 1, -1):
            layer = layers[level]
            if level < packets:
                layer *= 1 - uplink
            if level > lowest:
                below = layers[level - 1]
                layer[tuple(map(slice, below.shape))] += uplink * below
            for axis, (probability, _) in enumerate(groups if level else []):
                law = layer.reshape(math.prod(layer.shape[:axis]), layer.shape[axis], -1)
                if group := tables[axis]:
                    broadcast_to_group(law, group, level)
                else:
                    broadcast_to_one(law, probability)
        layers[packets].flat[-1] = 0
        survival.append(min(sum(layer.sum() for layer in layers[lowest : highest + 1]), survival[-1]))
        while lowest < highest and layers[lowest].sum() < floor * 1e-17:  # too little to reach any digit, ever
            lowest += 1
    result = np.array(survival)
    result[:packets] = 1
    return result


def _log_states(level: float, size: int) -> float:
    return math.lgamma(level + size + 1) - math.lgamma(level + 1) - math.lgamma(size + 1)
