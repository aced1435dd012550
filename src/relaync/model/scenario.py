"""A delivery problem: packets, links and the relay's scheme."""

from collections import Counter
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

from relaync.model.errors import InputError, one_of, whole_number
from relaync.model.links import Link, Links, LinksLike, parse_links
from relaync.model.schemes import SCHEMES

MAX_PACKETS = 1_000_000


class Group(NamedTuple):
    """All the receivers that have the same link."""

    size: int
    link: Link

    def __str__(self) -> str:
        return str(self.link)


@dataclass(frozen=True, init=False)
class Scenario:
    """A source sends `packets` packets over `uplink` to a relay, which broadcasts to `receivers`.

    Links are delivery probabilities, or text in the notation of the command line.

    >>> Scenario(packets=10, uplink="loss=25%", receivers=[0.75] * 10).network
    '10 packets, uplink 0.75, receivers 10x0.75'
    """

    packets: int
    uplink: Links
    receivers: Links
    scheme: str

    def __init__(self, *, packets: int, uplink: LinksLike, receivers: LinksLike, scheme: str = "recode") -> None:
        vars(self).update(
            packets=whole_number("packets", packets, 1, MAX_PACKETS),
            uplink=_links("uplink", uplink),
            receivers=_links("receivers", receivers),
            scheme=one_of("scheme", scheme, SCHEMES),
        )
        if len(self.uplink) > 1:
            raise InputError("uplink: give one link.")

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """Like receivers together, in order of first appearance."""
        sizes: Counter[Link] = Counter()
        for size, link in self.receivers.runs:
            sizes[link] += size
        return tuple(Group(size, link) for link, size in sizes.items())

    @property
    def label(self) -> str:
        """What sets this scenario apart from others on the same network."""
        return self.scheme

    @property
    def network(self) -> str:
        """The packets and the links, in words."""
        return f"{self.packets:,} packet{'s' * (self.packets > 1)}, uplink {self.uplink}, receivers {self.receivers}"

    def to_dict(self) -> dict[str, Any]:
        """The arguments that make this scenario, as JSON values."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value if isinstance(value, int | None) else str(value) for name, value in values.items()}

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


def _links(name: str, value: LinksLike) -> Links:
    try:
        return parse_links(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
