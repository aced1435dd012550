"""Which generation should get the next slot.

A packet in flight is assumed to arrive until a report shows that it did not. So no slot goes to a generation that may
already have enough while another certainly needs one, and a round trip delays only the generation that waits for it.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence

from relaync.transfer.manifest import Manifest
from relaync.transfer.messages import DONE, Report

_REMEMBERED = 4096


class Ledger:
    """`known` has, for each unfinished generation in the window, the lowest rank reported, oldest first.

    `expected` has the lowest rank if all that is in flight arrives.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.base = 0
        self.known: dict[int, int] = {}
        self.expected: dict[int, int] = {}
        self._manifest = manifest
        self._serials: dict[int, list[int]] = {}

    def update(self, reports: Sequence[Report]) -> None:
        """Start again from the newest report of each listener that counts. There must be at least one."""
        self.base = min(self._manifest.generations, *(report.base for report in reports))
        window = self._manifest.window_from(self.base)
        width = len(window)
        rows = [([DONE] * min(own.base - self.base, width) + [*own.ranks] + [0] * width)[:width] for own in reports]
        lowest = rows[0] if len(rows) == 1 else map(min, *rows)
        self.known = {generation: rank for generation, rank in zip(window, lowest, strict=True) if rank != DONE}
        self.expected = dict(self.known)
        self._serials = {generation: sent for generation, sent in self._serials.items() if generation in self.known}
        for generation, sent in self._serials.items():
            self.expected[generation] = len(sent) + min(
                row[generation - self.base] - bisect_right(sent, report.serial)
                for row, report in zip(rows, reports, strict=True)
            )

    def record(self, generation: int, serials: range) -> None:
        """Packets that are new to every listener have been sent."""
        sent = self._serials.setdefault(generation, [])
        sent.extend(serials)
        del sent[:-_REMEMBERED]
        self.expected[generation] += len(serials)

    def choose(self, rank_held: Callable[[int], int], slots: int, guess: bool) -> tuple[int, int] | None:
        """The oldest generation that certainly needs packets, and how many of `slots` it gets.

        Failing that, and if told to `guess`, one slot goes to the generation that is likeliest to fall short.
        """
        for generation, expected in self.expected.items():
            if (missing := rank_held(generation) - expected) > 0:
                return generation, min(missing, slots)
        shortfalls = {
            generation: held - (known + self.expected[generation]) / 2
            for generation, known in (self.known.items() if guess else ())
            if (held := rank_held(generation)) > known or held == self._manifest.packets_in(generation)
        }
        return (max(shortfalls, key=shortfalls.__getitem__), 1) if shortfalls else None
