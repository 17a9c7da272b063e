"""A link's sockets. They are read in a process of their own, so that no work of the server's can make them wait."""

import errno
import logging
import math
import os
import selectors
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from dds_server.errors import explain
from dds_server.formats.addresses import is_allowed
from dds_server.links import sockets
from dds_server.links.decoding import Decoder, new_decoder
from dds_server.links.plan import Plan
from dds_server.links.recorder import Figures, Recorder
from dds_server.sockets import watch_peer

MAX_CONNECTIONS = 16
IDLE = 60
"""At the limit, a connection that has been silent for so many seconds gives way to a new one."""
TICK = 0.01
"""What has come is decoded and written this often, or as soon as it is AT_ONCE octets."""
AT_ONCE = 1 << 20
RETRY = 1.0
CONNECT_WITHIN = 10
"""Seconds, for each address of a name."""

_DATAGRAMS_AT_ONCE = 500
_RESTING_TICK = 0.1

log = logging.getLogger(__name__)


def _now() -> int:
    return time.time_ns() // 1000


def _allow_check(plan: Plan) -> Callable[[str], bool]:
    """Return a test of whether a host may send. It remembers its answers, since it is asked for each datagram."""
    return lru_cache(1024)(partial(is_allowed, networks=plan.allow))


@dataclass
class _Peer:
    name: str
    decoder: Decoder
    last_heard: float


class _Attempt:
    """One try to connect, which goes through the addresses of a name in turn."""

    def __init__(self, addresses: list[tuple[socket.AddressFamily, Any]]) -> None:
        self.untried = addresses
        """The first is being tried."""
        self.deadline = math.inf
        self._causes: dict[str, str] = {}

    def pass_over(self, cause: str) -> None:
        """Note why the present address has failed, and go on to the next."""
        _, (host, *_) = self.untried.pop(0)
        self._causes[host] = cause

    @property
    def fault(self) -> str:
        """Say why all have failed. The causes are sorted, since a name server may change the order each time."""
        causes = set(self._causes.values())
        if len(causes) == 1:
            return causes.pop()
        return "; ".join(f"{host}: {cause}" for host, cause in sorted(self._causes.items()))


class Receiver:
    """Listens or connects as a link's plan says, and passes what comes to the link's decoders."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.figures = Figures(address=str(plan.endpoint))
        self.recorder = Recorder(plan, self.figures)
        self._selector = selectors.DefaultSelector()
        self._own: socket.socket | None = None
        """The listener, or the connection that is being made."""
        self._attempt = _Attempt([])
        self._peers: dict[socket.socket, _Peer] = {}
        self._datagrams = new_decoder(plan, self.recorder) if plan.endpoint.scheme == "udp" else None
        self._allows = _allow_check(plan)
        self._fault: str | None = None
        self._waiting = 0
        """About how many octets have come since the last tick."""
        self._next_try = self._last_tick = 0.0

    def turn(self) -> None:
        """Read what has come, waiting a tick at most, and decode and write it if a tick is due."""
        self._open()
        if self.recorder.fault:  # TCP then holds its sender back, and the kernel counts what UDP loses
            time.sleep(_RESTING_TICK)
        else:
            pause = self._next_tick() - time.monotonic()
            for key, _ in self._selector.select(max(pause, 0)):
                is_still_watched = self._selector.get_map().get(key.fd) is key  # an earlier handler may have closed it
                if self._waiting < AT_ONCE and is_still_watched:
                    key.data()
            self._pass_over_silent_address()  # only now is it known that the connection has not been made
        if self._waiting >= AT_ONCE or time.monotonic() >= self._next_tick():
            self._tick()

    def _next_tick(self) -> float:
        return self._last_tick + (TICK if self._waiting else _RESTING_TICK)

    def change(self, plan: Plan) -> None:
        """Take another plan for the same place."""
        self._tick()
        if plan.coding != self._plan.coding:
            for peer in self._peers.values():
                self._work(peer.decoder, closed=True)
                peer.decoder = new_decoder(plan, self.recorder)
            if self._datagrams:
                self._work(self._datagrams, closed=True)
                self._datagrams = new_decoder(plan, self.recorder)
        self.recorder.change(plan)
        self._plan = plan
        self._allows = _allow_check(plan)
        for connection, peer in list(self._peers.items()):
            if not plan.connects and not self._allows(peer.name.rpartition(":")[0]):
                self._drop(connection, "it is no longer in allow")

    def _tick(self) -> None:
        """Decode and write what has come."""
        if self._waiting:
            self.recorder.writer.note_traffic()
        self._waiting = 0
        self._last_tick = time.monotonic()
        for peer in self._peers.values():
            self._work(peer.decoder)
        if self._datagrams:
            self._work(self._datagrams)
        self.recorder.flush()
        self.describe()

    def _work(self, decoder: Decoder, closed: bool = False) -> None:
        decoder.work(closed)
        self.figures.dropped_packets += decoder.take_dropped()

    def describe(self) -> None:
        """Bring the state, the fault and the counts of the sockets up to date in the figures."""
        figures = self.figures
        if self._datagrams and self._own:
            figures.kernel_drops = sockets.kernel_drops(self._own)
        figures.connections = len(self._peers)
        figures.fault = self.recorder.fault or self._fault
        figures.state = self._state()

    def _state(self) -> str:
        if self.recorder.fault:
            return "failing"
        if self._peers:
            return "connected"
        if self._plan.connects:
            return "connecting"
        if self._own:
            return "listening"
        return "failing"

    def close(self) -> None:
        """Read for up to a second what the kernel still holds, write it, and close the sockets."""
        deadline = time.monotonic() + 1
        self._next_try = math.inf
        while time.monotonic() < deadline and not self.recorder.fault and self._selector.select(0):
            self.turn()
        for connection in list(self._peers):
            self._drop(connection, "the link stops")
        if self._datagrams:
            self._work(self._datagrams, closed=True)
        self._close_own()
        self.recorder.flush()
        self.recorder.writer.end_contact()

    def _pass_over_silent_address(self) -> None:
        if self._plan.connects and self._own and time.monotonic() > self._attempt.deadline:
            self._attempt.pass_over(f"no answer in {CONNECT_WITHIN} s")
            self._try_addresses()

    def _open(self) -> None:
        """Start to listen or to connect, if that is needed and the next try is due."""
        plan = self._plan
        now = time.monotonic()
        is_connected = plan.connects and self._peers
        if self._own or is_connected or now < self._next_try:
            return
        self._next_try = now + RETRY
        try:
            if plan.connects:
                self._connect()
            else:
                self._listen()
        except OSError as error:
            action = "connect to" if plan.connects else "listen on"
            self._fail(f"cannot {action} {plan.endpoint}: {explain(error)}")

    def _listen(self) -> None:
        self._own = sockets.listen(self._plan.endpoint, self._plan.interface)
        self._watch(self._own, selectors.EVENT_READ, self._read_datagrams if self._datagrams else self._accept)
        self._fault = None
        self.figures.address = str(self._plan.endpoint._replace(port=self._own.getsockname()[1]))
        log.info("listens on %s", self.figures.address)

    def _connect(self) -> None:
        self._attempt = _Attempt(sockets.addresses(self._plan.endpoint))
        self._try_addresses()

    def _try_addresses(self) -> None:
        """Start to connect to the next address that does not fail at once."""
        while self._attempt.untried:
            self._close_own()
            try:
                self._start_connecting(*self._attempt.untried[0])
            except OSError as error:
                self._attempt.pass_over(explain(error))
            else:
                return
        self._fail(f"cannot connect to {self._plan.endpoint}: {self._attempt.fault}")

    def _start_connecting(self, family: socket.AddressFamily, address: Any) -> None:
        self._own = socket.socket(family)
        self._own.setblocking(False)
        with suppress(BlockingIOError):
            self._own.connect(address)
        self._attempt.deadline = time.monotonic() + CONNECT_WITHIN
        self._watch(self._own, selectors.EVENT_WRITE, self._connected)

    def _connected(self) -> None:
        """Take the connection that was being made, or go on to the next address if it has failed."""
        assert self._own
        code = self._own.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        with suppress(OSError):  # with nobody at a port of this machine, TCP can connect a socket to itself
            if self._own.getsockname() == self._own.getpeername():
                code = errno.ECONNREFUSED
        if code:
            self._attempt.pass_over(os.strerror(code))
            self._try_addresses()
            return
        connection = self._own
        self._own = None
        self._fault = None
        self._selector.unregister(connection)
        self._add(connection, str(self._plan.endpoint))

    def _watch(self, watched: socket.socket, event: int, handler: Callable[[], None]) -> None:
        watched.setblocking(False)
        self._selector.register(watched, event, handler)

    def _fail(self, fault: str) -> None:
        self._close_own()
        if fault != self._fault:
            log.warning("%s; it keeps trying", fault)
        self._fault = fault

    def _close_own(self) -> None:
        if self._own:
            with suppress(KeyError):
                self._selector.unregister(self._own)
            self._own.close()
        self._own = None

    def _accept(self) -> None:
        assert self._own
        try:
            connection, (host, port, *_) = self._own.accept()
        except OSError:  # it went away again, or descriptors are short
            time.sleep(TICK)
            return
        if not self._allows(host):
            self._refuse(connection, host, "not in allow")
            return
        if len(self._peers) >= MAX_CONNECTIONS:
            self._drop_quietest_if_idle()
        if len(self._peers) >= MAX_CONNECTIONS:
            self._refuse(connection, host, f"it has {MAX_CONNECTIONS} connections")
            return
        self._add(connection, f"{host}:{port}")

    def _drop_quietest_if_idle(self) -> None:
        quietest = min(self._peers, key=lambda one: self._peers[one].last_heard)
        if time.monotonic() - self._peers[quietest].last_heard > IDLE:
            self._drop(quietest, "it is silent, and its place is needed")

    def _refuse(self, connection: socket.socket, host: str, why: str) -> None:
        self.figures.refused += 1
        log.warning("refused %s: %s", host, why)
        connection.close()

    def _add(self, connection: socket.socket, name: str) -> None:
        watch_peer(connection)
        self._peers[connection] = _Peer(name, new_decoder(self._plan, self.recorder), time.monotonic())
        self._watch(connection, selectors.EVENT_READ, partial(self._read_stream, connection))
        log.info("connected with %s", name)

    def _drop(self, connection: socket.socket, why: str) -> None:
        peer = self._peers.pop(connection)
        self._selector.unregister(connection)
        connection.close()
        self._work(peer.decoder, closed=True)
        self._waiting += 1  # so that what its decoder has just given is written soon
        log.info("the connection with %s has ended: %s", peer.name, why)

    def _read_stream(self, connection: socket.socket) -> None:
        try:
            data = connection.recv(AT_ONCE // 4)
        except BlockingIOError:
            return
        except OSError as error:
            self._drop(connection, explain(error))
            return
        if not data:
            self._drop(connection, "the peer closed it")
            return
        peer = self._peers[connection]
        peer.decoder.feed(data, _now())
        peer.last_heard = time.monotonic()
        self._waiting += len(data)

    def _read_datagrams(self) -> None:
        assert self._own and self._datagrams
        for _ in range(_DATAGRAMS_AT_ONCE):
            try:
                data, (host, *_) = self._own.recvfrom(65536)
            except OSError:
                return
            if self._allows(host):
                self._datagrams.feed(data, _now())
            else:
                self.figures.refused += 1
            self._waiting += len(data) + 1  # an empty datagram is traffic too
            if self._waiting >= AT_ONCE:
                return
