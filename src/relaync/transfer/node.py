"""What the source, the relay and the receiver have in common. None of them touches a socket, a file or a clock."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from relaync.transfer.manifest import Manifest
from relaync.transfer.messages import Control, Message
from relaync.transfer.wire import Address, Wire

PATIENCE_BEATS = 30
"""A peer that is silent for this many beats is no longer waited for, though it may still come back."""


class TransferError(Exception):
    """A transfer cannot go on. The message is a clause that says why."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`rate` is in bits per second, with None for no limit. `timeout` is how long a peer may be silent."""

    key: bytes | None = None
    rate: float | None = None
    timeout: float = 30.0
    entropy: random.Random = field(default_factory=random.SystemRandom)


class Parcel(NamedTuple):
    """Datagrams for one address, which lies towards the source if `upstream`."""

    datagrams: list[bytes]
    address: Address
    upstream: bool = False


class Node(ABC):
    """Give it datagrams with `receive`, then call `poll`, and call that again no later than `wake_at`.

    `summaries` gains a dict of JSON values for each transfer that ends.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.wire = Wire(settings.key)
        self.manifest: Manifest | None = None
        self.summaries: list[dict[str, Any]] = []
        self.finished = False
        self.room = 2**18  # the bytes that may wait for `receive`
        self.wake_at = -math.inf
        self._outbox: list[Parcel] = []

    def receive(self, datagrams: Iterable[tuple[bytes, Address]], now: float) -> None:
        """Take what arrived, each with the address that it came from."""
        for message, address in self.wire.open(datagrams):
            if not self.finished:
                self._handle(message, address, now)

    def poll(self, now: float) -> list[Parcel]:
        """Do what is due, and return what is to be sent."""
        self.wake_at = math.inf
        if not self.finished:
            self._advance(now)
        parcels, self._outbox = self._outbox, []
        return parcels

    @property
    @abstractmethod
    def bytes_done(self) -> int:
        """How far the current transfer has come."""

    @abstractmethod
    def send_failed(self, address: Address, cause: str, permanent: bool) -> None:
        """The system refused a datagram for `address`."""

    @abstractmethod
    def _handle(self, message: Message, address: Address, now: float) -> None: ...

    @abstractmethod
    def _advance(self, now: float) -> None: ...

    def post(self, parcel: Parcel) -> None:
        """Queue datagrams for the next `poll`."""
        self._outbox.append(parcel)

    def say(self, message: Control, address: Address, *, upstream: bool = False, copies: int = 1) -> None:
        """Queue one message."""
        self.post(Parcel([self.wire.seal(message)] * copies, address, upstream))

    def wake(self, time: float) -> None:
        """Ask for a `poll` at `time`."""
        self.wake_at = min(self.wake_at, time)

    def new_nonce(self) -> int:
        """A number that no earlier datagram holds."""
        return self.settings.entropy.randrange(1, 2**64)

    def _summarise(self, error: str | None, seconds: float, **fields: Any) -> None:
        assert self.manifest
        file = {"name": self.manifest.name, "size": self.manifest.size, "sha256": self.manifest.sha256.hex()}
        common = {"ok": error is None, "error": error, **file, "seconds": seconds}
        self.summaries.append(common | fields | {"datagrams_rejected": self.wire.rejected})
        self.wire.rejected = 0
