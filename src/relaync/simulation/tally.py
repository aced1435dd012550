"""What a batch of trials found, as sums that can be merged. Estimates are derived afterwards."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from relaync.model.estimate import from_sums
from relaync.model.result import Delay
from relaync.model.scenario import Scenario
from relaync.model.tail import CountedTail


@dataclass(frozen=True)
class Tally:
    """`late[t]` trials had not finished after slot t; its last entry counts those that hit the slot limit.

    `receivers[g]` and `buffer` each hold a sum and a sum of squares over the trials.
    """

    trials: int
    late: np.ndarray
    receivers: np.ndarray
    buffer: np.ndarray

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.trials + other.trials,
            add_padded(self.late, other.late),
            self.receivers + other.receivers,
            self.buffer + other.buffer,
        )

    def to_delay(self, scenario: Scenario) -> Delay:
        """The estimates. A trial that hit the slot limit counts as ending there, so the mean is then too low."""
        late = self.late[:-1].astype(object)  # Python integers: the sum of squares cannot overflow or round
        delay = from_sums(self.trials, late.sum(), (late * (2 * np.arange(len(late)) + 1)).sum())
        return Delay(
            scenario=scenario,
            method="simulate",
            mean=delay.mean,
            stderr=delay.stderr,
            trials=self.trials,
            unfinished=int(self.late[-1]),
            receiver_means=tuple(from_sums(self.trials, *sums) for sums in self.receivers),
            buffer=from_sums(self.trials, *self.buffer),
            _tail=CountedTail(self.late, self.trials),
        )


def add_padded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two arrays, the shorter taken to go on with zeros."""
    shorter, longer = sorted([first, second], key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


class Simulator(Protocol):
    """Runs batches of trials of one scenario, from any thread."""

    seconds_per_trial: float
    """A rough cost that depends on the scenario alone, since it sets the batches and so the random streams."""

    granule: int
    """Fewer trials than this cost as much as this many."""

    def run(self, trials: int, random: np.random.SeedSequence, stop: np.ndarray) -> Tally | None:
        """The tally of `trials` trials, or None if the flag `stop` was raised."""
