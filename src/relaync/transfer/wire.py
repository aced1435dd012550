"""The envelope of every datagram: magic, version, type, body, an HMAC if there is a key, and a CRC-32."""

import functools
import hmac
import logging
import struct
from collections.abc import Iterable
from typing import Any, TypeAlias
from zlib import crc32

import numpy as np

from relaync.transfer.messages import DATA_TYPE, Control, Data, Message, pack, unpack

WIRE_VERSION = 1
IP_OVERHEAD = 48
"""The IPv6 and UDP headers. IPv4's are shorter."""

Address: TypeAlias = tuple[Any, ...]

_MAGIC = b"RN"
_SIGNED = 0x80
_TAG_SIZE = 16
_CRC = struct.Struct("<I")
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32, low byte first
_DATA_HEAD = struct.Struct("!4sQIQ")  # prefix, stream, generation, serial
_RUN = _DATA_HEAD.size - 8  # datagrams that agree this far are of one stream and generation


class Wire:
    """Seals and opens datagrams. `rejected` counts those that it dropped."""

    def __init__(self, key: bytes | None = None) -> None:
        self.rejected = 0
        self._key = key
        self._trailer = _CRC.size + (_TAG_SIZE if key else 0)
        self._data_prefix = self._prefix(DATA_TYPE)
        self.overhead = IP_OVERHEAD + _DATA_HEAD.size + self._trailer

    def seal(self, message: Control) -> bytes:
        """One datagram."""
        number, body = pack(message)
        body = self._prefix(number) + body
        body += self._tag(body)
        return body + _CRC.pack(crc32(body))

    def seal_data(self, stream: int, first_serial: int, generation: int, rows: np.ndarray) -> list[bytes]:
        """One datagram per row, with serials that count up."""
        block = np.empty(len(rows), _data_type(rows.shape[1], self._trailer))
        block["run"] = _DATA_HEAD.pack(self._data_prefix, stream, generation, 0)[:_RUN]
        block["serial"], block["row"] = np.arange(first_serial, first_serial + len(rows)), rows
        if self._key:
            block["tag"] = [self._tag(body) for body in block["body"].tolist()]
        block["crc"] = list(map(crc32, block["checked"].tolist()))
        return block["whole"].tolist()

    def open(self, datagrams: Iterable[tuple[bytes, Address]]) -> list[tuple[Message, Address]]:
        """The messages in the datagrams that pass every check. Like data datagrams in a row make one message."""
        messages: list[tuple[Message, Address]] = []
        run: list[bytes] = []
        start, length, origin = b"", -1, ()
        for datagram, address in datagrams:
            if crc32(datagram) != _RESIDUE or (self._key and not self._is_authentic(datagram)):
                self._reject(datagram)
            elif len(datagram) == length and datagram.startswith(start) and address == origin:
                run.append(datagram)
            else:
                if run:
                    messages.append((self._data(run), origin))
                    run, length = [], -1
                if datagram.startswith(self._data_prefix) and len(datagram) > _DATA_HEAD.size + self._trailer:
                    run, start, length, origin = [datagram], datagram[:_RUN], len(datagram), address
                elif message := self._control(datagram):
                    messages.append((message, address))
        return [*messages, (self._data(run), origin)] if run else messages

    def _prefix(self, number: int) -> bytes:
        return _MAGIC + bytes([WIRE_VERSION, number | (_SIGNED if self._key else 0)])

    def _tag(self, body: bytes) -> bytes:
        return hmac.digest(self._key, body, "sha256")[:_TAG_SIZE] if self._key else b""

    def _is_authentic(self, datagram: bytes) -> bool:
        return hmac.compare_digest(self._tag(datagram[: -self._trailer]), datagram[-self._trailer : -_CRC.size])

    def _data(self, run: list[bytes]) -> Data:
        _, stream, generation, serial = _DATA_HEAD.unpack_from(max(run))
        block = np.frombuffer(bytearray().join(run), np.uint8).reshape(len(run), -1)
        return Data(stream, serial, generation, block[:, _DATA_HEAD.size : -self._trailer])

    def _control(self, datagram: bytes) -> Control | None:
        try:
            number = datagram[3] & ~_SIGNED
            if datagram[:4] == self._prefix(number):
                return unpack(number, datagram[4 : -self._trailer])
        except ValueError:
            pass
        self._reject(datagram)
        return None

    def _reject(self, datagram: bytes) -> None:
        self.rejected += 1
        if len(datagram) < 8 or not datagram.startswith(_MAGIC) or crc32(datagram) != _RESIDUE:
            return
        if datagram[2] != WIRE_VERSION:
            cause = f"in wire format {datagram[2]}; this release speaks {WIRE_VERSION}. Use one release on all hosts"
        elif bool(datagram[3] & _SIGNED) != bool(self._key) or (self._key and not self._is_authentic(datagram)):
            cause = "whose key differs from ours. Give all hosts the same --key-file, or none"
        else:
            cause = "that are malformed or past a limit"
        logging.getLogger("relaync").warning(f"Warning: ignoring datagrams {cause}.")


@functools.lru_cache(maxsize=16)
def _data_type(length: int, trailer: int) -> np.dtype:
    """A data datagram as overlapping fields, so that NumPy fills and cuts a whole batch of them at once."""
    body = _DATA_HEAD.size + length
    checked = body + trailer - _CRC.size
    fields: dict[str, Any] = {
        "run": (f"V{_RUN}", 0),
        "serial": (">u8", _RUN),
        "row": (f"({length},)u1", _DATA_HEAD.size),
        "tag": (f"V{checked - body}", body),
        "crc": ("<u4", checked),
        "body": (f"V{body}", 0),
        "checked": (f"V{checked}", 0),
        "whole": (f"V{body + trailer}", 0),
    }
    return np.dtype(fields)  # type: ignore[call-overload]
