"""Recorded outcomes of a link, for replay."""

import functools
import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from relaync.model.errors import InputError, one_of


@dataclass(frozen=True)
class Trace:
    """One column of a loss log: a byte per slot, 1 for a delivery. `log` is a hash that the log's columns share."""

    path: str = field(compare=False)
    column: str
    log: str
    outcomes: bytes = field(repr=False, compare=False)

    @property
    def rate(self) -> float:
        """The share of deliveries."""
        return self.outcomes.count(1) / len(self.outcomes)

    @functools.cached_property
    def longest_outage(self) -> int:
        """The longest run of losses."""
        import numpy as np

        deliveries = np.flatnonzero(np.frombuffer(self.outcomes, np.uint8))
        return int(np.diff(deliveries, prepend=-1, append=len(self.outcomes)).max()) - 1

    def __str__(self) -> str:
        return f"trace={_quoted(self.path)}:column={_quoted(self.column)}"


def load_traces(path: str, column: str | None) -> list[Trace]:
    """One column of the log at `path`, or all of them."""
    try:
        status = os.stat(path)
        stamp = [status.st_ino, status.st_size, status.st_mtime_ns]
    except (OSError, ValueError):
        stamp = []  # reading it will say why
    traces = _cached_traces(path, *stamp)
    chosen = list(traces.values()) if column is None else [traces[one_of("column", column, traces)]]
    for trace in chosen:
        if not trace.rate:
            raise InputError(f"Column {trace.column!r} of {path!r} never delivers. Name the others with :column=NAME.")
    return chosen


@functools.lru_cache(maxsize=8)
def _cached_traces(path: str, *stamp: int) -> dict[str, Trace]:
    from relaync.model.logs.reader import read_log

    columns = {name: outcomes.tobytes() for name, outcomes in read_log(Path(path)).links.items()}
    log = hashlib.sha256(b"\2".join(columns.values())).hexdigest()
    return {name: Trace(path, name, log, outcomes) for name, outcomes in columns.items()}


def _quoted(text: str) -> str:
    plain = text == text.strip() and not any(char in text for char in ',:"')
    return text if plain else '"' + text.replace('"', '""') + '"'
