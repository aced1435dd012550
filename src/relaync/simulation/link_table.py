"""Links as arrays, for kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relaync.model.links import Link

INDEPENDENT, BURSTY, REPLAYED = range(3)
AFTER_LOSS, AFTER_DELIVERY, FIRST = range(3)


class LinkTable(NamedTuple):
    """The first `hops` links are the uplinks. A slot is lost if 64 random bits are below its entry of `losses`."""

    hops: int
    kinds: np.ndarray
    losses: np.ndarray  # [link, what the slot before was]
    files: np.ndarray  # per link, the log that it replays
    starts: np.ndarray  # per link, where its trace starts in `outcomes`
    lengths: np.ndarray  # per log
    outcomes: np.ndarray


def binary_digits(probability: float) -> int:
    """The first 64 binary digits of a probability."""
    return int(probability * 2.0**64)


def link_table(uplinks: Sequence[Link], others: Sequence[Link], repeats: Sequence[int] | None = None) -> LinkTable:
    """The table of `uplinks` and then `others`, each of which stands for as many links as `repeats` says."""
    links = [*uplinks, *others]
    traces = dict.fromkeys(link.trace for link in links if link.trace)
    starts = dict(zip(traces, np.cumsum([0, *(len(trace.outcomes) for trace in traces)]), strict=False))
    lengths = {trace.log: len(trace.outcomes) for trace in traces}
    files = {log: index for index, log in enumerate(lengths)}
    chances = [(link.after_loss, link.after_delivery, link.probability) for link in links]
    columns: list[np.ndarray] = [
        np.array([REPLAYED if link.trace else BURSTY if link.burst else INDEPENDENT for link in links], np.uint8),
        np.array([[2**64 - max(binary_digits(chance), 1) for chance in row] for row in chances], np.uint64),
        np.array([files[link.trace.log] if link.trace else 0 for link in links], np.int64),
        np.array([starts[link.trace] if link.trace else 0 for link in links], np.int64),
    ]
    counts = 1 if repeats is None else [1] * len(uplinks) + list(repeats)
    kinds, losses, file_of, start_of = (np.repeat(column, counts, axis=0) for column in columns)
    outcomes = np.frombuffer(bytearray().join(trace.outcomes for trace in traces), np.uint8)
    return LinkTable(len(uplinks), kinds, losses, file_of, start_of, np.array([*lengths.values()], np.int64), outcomes)
