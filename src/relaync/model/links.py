"""Lossy links and their notation, such as ``5x0.9,60%,loss=25%``."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from relaync.model.errors import InputError

MAX_LINKS = 1_000_000

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(%?)", re.IGNORECASE | re.ASCII)
_COUNT = re.compile(r"(\d{1,30})\s*[x\u00d7*]\s*(.*)", re.IGNORECASE | re.DOTALL)
_EXAMPLES = "Write a link as 0.75, 75% or loss=25%, and several as 10x0.75 or 0.9,0.6."


def check_probability(value: object) -> float:
    """`value` as a delivery probability: above 0 and at most 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{value!r} is not a delivery probability. Give a number above 0 and at most 1.")
    probability = float(value)
    if probability == 0:
        raise InputError("A link with delivery probability 0 never delivers. Give a probability above 0.")
    if not 0 < probability <= 1:
        hint = f" For a percentage, write {probability:g}%." if 1 < probability <= 100 else ""
        raise InputError(f"A delivery probability must be above 0 and at most 1, not {probability:g}.{hint}")
    return probability


def parse_fraction(text: str) -> Decimal | None:
    """The number that ``0.75`` or ``75%`` stands for, exactly; None if `text` is neither."""
    match = _NUMBER.fullmatch(text.strip())
    return match and Decimal(match[1]) / (100 if match[2] else 1)


@dataclass(frozen=True)
class Link:
    """A link that delivers each packet with `probability`, independently of all others."""

    probability: float

    def __str__(self) -> str:
        return repr(self.probability).removesuffix(".0")


class Run(NamedTuple):
    """`size` like links in a row."""

    size: int
    link: Link


@dataclass(frozen=True)
class Links:
    """A list of links, stored as runs so that a million like ones cost no more than one.

    >>> links = parse_links("2x0.9,90%,loss=40%")
    >>> str(links), len(links)
    ('3x0.9,0.6', 4)
    """

    runs: tuple[Run, ...]

    def __len__(self) -> int:
        return sum(run.size for run in self.runs)

    def __str__(self) -> str:
        return ",".join(f"{size}x{link}" if size > 1 else str(link) for size, link in self.runs)

    def expand(self) -> list[Link]:
        """One entry per link."""
        return [link for size, link in self.runs for _ in range(size)]


LinksLike: TypeAlias = Links | str | float | Iterable[str | float]


def parse_links(value: LinksLike) -> Links:
    """Read links from their notation, a number, or a list of either."""
    if isinstance(value, Links):
        return value
    if getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[union-attr]
    runs: list[Run] = []
    total = 0
    for item in [value] if isinstance(value, str | bytes) or not isinstance(value, Iterable) else value:
        for run in _parse_list(item) if isinstance(item, str) else [Run(1, Link(check_probability(item)))]:
            total += run.size
            if total > MAX_LINKS:
                raise InputError(f"There are more than {MAX_LINKS:,} links, which is the limit. Give fewer.")
            if runs and runs[-1].link == run.link:
                run = Run(runs.pop().size + run.size, run.link)
            runs.append(run)
    if not runs:
        raise InputError(f"The list of links is empty. {_EXAMPLES}")
    return Links(tuple(runs))


def _parse_list(text: str) -> list[Run]:
    if comma := re.search(r"(?:^|[,x=\s])0,(\d+)(?![\d.x])", text):
        raise InputError(f"{text!r} has a decimal comma, but commas separate links. Write 0.{comma[1]}.")
    return [_parse_run(item.strip()) for item in text.split(",")]


def _parse_run(text: str) -> Run:
    counted = _COUNT.fullmatch(text)
    size, body = (int(counted[1]), counted[2]) if counted else (1, text)
    if size == 0:
        raise InputError(f"{text!r} stands for no links. Give a count of 1 or more.")
    is_loss = body.lower().startswith("loss=")
    fraction = parse_fraction(body[5:] if is_loss else body)
    if fraction is None:
        raise InputError(f"{text!r} is not a link. {_EXAMPLES}")
    if is_loss and not 0 <= fraction < 1:
        raise InputError(f"A loss must be at least 0 and below 100%, not {body[5:]!r}. Write loss=25% or loss=0.25.")
    return Run(size, Link(check_probability(float(1 - fraction if is_loss else fraction))))
