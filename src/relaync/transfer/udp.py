"""Runs a node on sockets and the clock."""

import errno
import select
import socket
from collections.abc import Callable, Iterable
from time import monotonic

import numpy as np

from relaync.coding.decoder import Decoder
from relaync.coding.encoder import Encoder
from relaync.coding.recoder import Recoder
from relaync.transfer.node import Node, Parcel
from relaync.transfer.wire import Address

Arrivals = list[tuple[bytes, Address]]

_PERMANENT = {errno.EACCES, errno.EAFNOSUPPORT, errno.EINVAL, errno.EMSGSIZE}
_MOST_AT_ONCE = 256
_LONGEST_SLEEP = 0.2


def warm_up() -> None:
    """Compile or load the codec now: in the middle of a transfer that would look like a dead peer."""
    for code in "gf256", "gf256:systematic":
        recoder, decoder = Recoder(1, 1, code=code), Decoder(1, 1, code=code)
        recoder.add(Encoder(np.ones((1, 1), np.uint8), code=code, seed=1).encode(8))
        decoder.add(recoder.recode(8))
        decoder.add(np.ones(2, np.uint8))
        assert decoder.symbols.all()


def run(
    node: Node,
    upstream: socket.socket,
    downstream: socket.socket | None = None,
    observe: Callable[[], object] = lambda: None,
    lose: Callable[[Arrivals], Iterable[tuple[bytes, Address]]] = iter,
) -> None:
    """Until the node has finished. `observe` is called after every step, and `lose` may drop arrivals."""
    downstream = downstream or upstream
    sockets = list({upstream, downstream})
    peer = _peer_of(downstream)
    while True:
        for parcel in node.poll(monotonic()):
            _send(upstream if parcel.upstream else downstream, parcel, node, connected=bool(peer))
        observe()
        if node.finished:
            return
        for sock in select.select(sockets, [], [], min(max(node.wake_at - monotonic(), 0), _LONGEST_SLEEP))[0]:
            node.receive(lose(_drain(sock, node, peer)), monotonic())


def _peer_of(sock: socket.socket) -> Address | None:
    try:
        return sock.getpeername()
    except OSError:
        return None


def _drain(sock: socket.socket, node: Node, peer: Address | None) -> Arrivals:
    arrivals: Arrivals = []
    receive = sock.recvfrom
    try:
        for _ in range(_MOST_AT_ONCE):
            arrivals.append(receive(65536))
    except BlockingIOError:
        pass
    except OSError as error:  # an ICMP message about something sent earlier
        if peer:
            node.send_failed(peer, error.strerror or "", False)
    return arrivals


def _send(sock: socket.socket, parcel: Parcel, node: Node, connected: bool) -> None:
    """A datagram that the system refuses counts as lost, unless the error says that every other will be too."""
    send, address = (sock.send, ()) if connected else (sock.sendto, (parcel.address,))
    for datagram in parcel.datagrams:
        try:
            send(datagram, *address)
        except BlockingIOError:
            select.select([], [sock], [], 0.002)
            return
        except OSError as error:
            node.send_failed(parcel.address, error.strerror or "", error.errno in _PERMANENT)
