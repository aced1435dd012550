"""The kinds of datagram and their fields. ``docs/wire.md`` describes each one."""

import enum
import struct
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from relaync.transfer.manifest import Manifest

DONE = 0xFFFF
"""The rank reported for a generation of which no more is wanted."""


class State(enum.IntEnum):
    """Where the sender of a report stands."""

    JOINING = 0
    BUSY = 1
    WAITING = 2
    RECEIVING = 3
    VERIFIED = 4
    FAILED = 5


class Data(NamedTuple):
    """Coded packets of one generation, each from a datagram of its own. `serial` is the highest of theirs."""

    stream: int
    serial: int
    generation: int
    rows: np.ndarray


class Offer(NamedTuple):
    """The manifest, repeated every `beat` milliseconds, with the nonces of those who may now join."""

    stream: int
    serial: int
    beat: int
    seat: int
    admitted: tuple[int, ...]
    manifest: Manifest


class Report(NamedTuple):
    """A node's whole state, so that only its newest report matters. `ranks` start at the generation `base`."""

    stream: int
    serial: int
    member: int
    nonce: int
    number: int
    heard: int
    room: int
    state: int
    base: int
    ranks: tuple[int, ...]
    reason: str


class Outcome(NamedTuple):
    """The relay tells the source how one receiver ended. No `reason` means that it verified the file."""

    stream: int
    name: str
    reason: str


class Receipt(NamedTuple):
    """The source has recorded an outcome."""

    stream: int
    name: str
    reason: str


class End(NamedTuple):
    """The stream is over for the node with `nonce`, or for all if that is 0."""

    stream: int
    nonce: int
    reason: str


Control: TypeAlias = Offer | Report | Outcome | Receipt | End
Message: TypeAlias = Data | Control

DATA_TYPE = 1

# A field is a format of `struct`, a list of those after a byte that counts them, text in the same way, or a manifest.
_MANIFEST = "Q Q 32s H H H text text"
_LAYOUTS: dict[int, tuple[Any, str]] = {
    2: (Offer, "Q Q H H *Q manifest"),
    3: (Report, "Q Q Q Q Q Q I B I *H text"),
    4: (Outcome, "Q text text"),
    5: (Receipt, "Q text text"),
    6: (End, "Q Q text"),
}
_TYPES = {kind: number for number, (kind, _) in _LAYOUTS.items()}


def pack(message: Control) -> tuple[int, bytes]:
    """The message's type and body. Text is cut to 255 bytes."""
    number = _TYPES[type(message)]
    return number, _pack(_LAYOUTS[number][1], message)


def unpack(number: int, body: bytes) -> Control:
    """The inverse of `pack`. Raises `ValueError` for anything that `pack` would not make, or that is past a limit."""
    try:
        kind, layout = _LAYOUTS[number]
        values, end = _unpack(layout, body, 0)
    except (LookupError, struct.error) as error:
        raise ValueError("unknown type, or too short") from error
    message = kind(*values)
    if end != len(body) or (kind is Report and message.state > max(State)) or (kind is Offer and not message.beat):
        raise ValueError("too long, or a field is out of range")
    if kind is Offer:
        message.manifest.check()
    return message


def _pack(layout: str, values: tuple[Any, ...]) -> bytes:
    parts = []
    for field, value in zip(layout.split(), values, strict=True):
        if field == "manifest":
            parts.append(_pack(_MANIFEST, value))
        elif field == "text":
            text = value.encode(errors="replace")[:255].decode(errors="ignore").encode()
            parts.append(bytes([len(text)]) + text)
        elif field[0] == "*":
            parts.append(struct.pack(f"!B{len(value)}{field[1]}", len(value), *value))
        else:
            parts.append(struct.pack(f"!{field}", value))
    return b"".join(parts)


def _unpack(layout: str, body: bytes, offset: int) -> tuple[list[Any], int]:
    values: list[Any] = []
    for field in layout.split():
        if field == "manifest":
            inner, offset = _unpack(_MANIFEST, body, offset)
            values.append(Manifest(*inner))
            continue
        shape = f"!x{body[offset]}{field[1] if field[0] == '*' else 's'}" if field[0] in "*t" else f"!{field}"
        items = struct.unpack_from(shape, body, offset)
        values.append(items if field[0] == "*" else items[0].decode() if field == "text" else items[0])
        offset += struct.calcsize(shape)
    return values, offset
