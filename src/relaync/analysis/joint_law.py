"""A joint law of small whole numbers as one array with an axis for each, and the steps that chains are made of."""

import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np

from relaync.model.links import Link

Chance: TypeAlias = np.ndarray | float


class Axes:
    """Names the axes. A bursty link has one for its state, 0 for bad and 1 for good; other links need none."""

    def __init__(self, sizes: Mapping[Hashable, int], links: Mapping[Hashable, Link]) -> None:
        self._links = dict(links)
        self._sizes = {name: 2 for name, link in links.items() if link.burst} | dict(sizes)
        self._index = {name: index for index, name in enumerate(self._sizes)}

    @property
    def states(self) -> int:
        """The size of the array."""
        return math.prod(self._sizes.values())

    def start(self) -> np.ndarray:
        """Every number at 0, and every link in its stationary state."""
        law = np.ones([1] * len(self._sizes))
        for name in self._sizes:
            link, values = self._links.get(name), self.values(name)
            law = law * (np.where(values, link.probability, 1 - link.probability) if link else values == 0)
        return law

    def values(self, name: Hashable) -> np.ndarray:
        """0, 1, ... along one axis, to broadcast against the law."""
        return np.arange(self._sizes[name]).reshape([-1 if other == name else 1 for other in self._sizes])

    def chance(self, name: Hashable) -> Chance:
        """The chance, in each state, that a link delivers in this slot."""
        return self.values(name) if name in self._index else self._links[name].probability

    def where(self, places: Mapping[Hashable, int | slice]) -> tuple[int | slice, ...]:
        """An index into the law."""
        return tuple(places.get(name, slice(None)) for name in self._sizes)

    def move(self, law: np.ndarray, chance: Chance, steps: Mapping[Hashable, int]) -> None:
        """With `chance`, add 1 or -1 to some of the numbers, in place. A step that would leave an axis is not taken."""
        origin = self.where({name: slice(None, -1) if step > 0 else slice(1, None) for name, step in steps.items()})
        target = self.where({name: slice(1, None) if step > 0 else slice(None, -1) for name, step in steps.items()})
        moving = law[origin] * np.broadcast_to(chance, law.shape)[origin]
        law[origin] *= np.broadcast_to(1 - chance, law.shape)[origin]
        law[target] += moving

    def step_links(self, law: np.ndarray) -> None:
        """Take every bursty link to its state in the next slot, in place."""
        for name, link in self._links.items():
            if link.burst:
                bad, good = law[self.where({name: 0})], law[self.where({name: 1})]
                recovering, failing = bad * link.after_loss, good * (1 - link.after_delivery)
                bad *= 1 - link.after_loss
                bad += failing
                good *= link.after_delivery
                good += recovering
