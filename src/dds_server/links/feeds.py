"""Feeds: what the links receive, sent on at once and in the order of receipt. Nothing is ever sent again.

Each reader has a thread and its own place in the journals, so a slow one takes no memory and delays nobody.
"""

import logging
import select
import socket
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dds_server.archive.ingest.correlations import in_force
from dds_server.archive.ingest.live import LiveStamper
from dds_server.archive.storage.journal import Tail, Taken
from dds_server.config.live import Feed
from dds_server.config.loading import Config
from dds_server.errors import DdsError, explain
from dds_server.formats.addresses import is_allowed
from dds_server.formats.columns import Integers, Mask, as_octets, slices, starts_of, unsigned
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.framing.chunks import Frames
from dds_server.formats.nasa.dataunits import HEADER_SIZE, UnitWriter
from dds_server.links import sockets
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.service.core import Service
from dds_server.service.queue.meter import Meter
from dds_server.service.requests import rules

MAX_READERS = 16
STALL = 10
"""Seconds for which a reader may take nothing while packets wait."""
MAX_LAG = 30
"""Seconds for which a reader may be behind without once catching up."""

_POLL = 0.01
_AT_ONCE = 256 << 10
_NOTHING = Frames(b"", np.empty(0, np.int64), np.empty(0, np.int64))
_HEADER_SIZES = {"raw": 0, "dds": TelemetryHeader.SIZE, "edu": HEADER_SIZE}

log = logging.getLogger(__name__)


@dataclass
class FeedFigures:
    """Since the feed started. A packet counts once for each reader."""

    state: str = "starting"
    address: str = ""
    fault: str | None = None
    connections: int = 0
    packets: int = 0
    octets: int = 0
    last_packet: int | None = None
    unsent: int = 0
    """Packets that were too large for a datagram, beyond the quota, not to be dated, or refused by the network."""
    refused: int = 0
    too_slow: int = 0


class _Encoder:
    """Chooses one reader's packets, and puts them in the feed's format."""

    def __init__(self, format: str, apids: tuple[int, ...]) -> None:
        self._format = format
        self._apids = np.array(apids)
        self._stampers: dict[str, LiveStamper] = {}
        self._units: tuple[Config, UnitWriter] | None = None

    def encode(self, link: str, taken: Taken, config: Config, correlations: list[Correlation]) -> tuple[int, Frames]:
        """How many packets are for this feed; and the records, end to end, of those that can be dated if need be."""
        wanted = np.isin(unsigned(as_octets(taken.packets.data), taken.packets.starts, 2) & 0x7FF, self._apids)
        packets, layout = taken.packets.only(wanted), config.profile.packets
        if self._format == "dds":
            if link not in self._stampers or not self._stampers[link].goes_by(layout, correlations):
                self._stampers[link] = LiveStamper(layout, correlations)
            batch, _ = self._stampers[link].stamp(taken)
            if batch is None:
                return len(packets.starts), _NOTHING
            batch = batch.only(np.isin(batch.rows["stream"], self._apids))
            lengths = batch.rows["length"].astype(np.int64)
            return len(packets.starts), Frames(batch.records().tobytes(), starts_of(lengths), lengths)
        if self._format == "edu":
            if not self._units or self._units[0].profile != config.profile:
                self._units = config, UnitWriter(config.profile.spacecraft_id, layout.playback_channels)
            return len(packets.starts), self._units[1].wrap(packets, taken.received[wanted], taken.channels[wanted])
        return len(packets.starts), Frames(packets.end_to_end(), starts_of(packets.lengths), packets.lengths)


class _TooSlowError(DdsError):
    pass


class RunningFeed:
    """Its threads never wait for the database: `settle` is for another thread to call."""

    def __init__(self, service: Service, name: str, feed: Feed, apids: tuple[int, ...]) -> None:
        self.plan = feed, apids
        self._service, self._name, self._feed, self._apids = service, name, feed, apids
        self._figures = FeedFigures(address=str(feed.endpoint))
        self._account = service.config().account_name(feed.account) or ""
        self._meter = Meter(
            service.database, service.clock, self._account, -1 - zlib.crc32(f"{name} {self._account}".encode())
        )
        self._correlations: list[Correlation] = []
        self._checked: tuple[Config, str | None] | None = None
        self._fault: str | None = None
        self._short_of = 0
        """The size of the packet that the quota last had no room for."""
        self._stop = threading.Event()
        self._readers: set[socket.socket] = set()
        self._tail = Tail(service.store.journal_dir)
        self._tail.skip_all()
        self.settle()
        if feed.listen:
            self._socket = sockets.listen(feed.listen)
            self._figures.address = str(feed.listen._replace(port=self._socket.getsockname()[1]))
        else:
            self._socket, self._peer = sockets.sender(feed.endpoint, feed.interface, feed.ttl)
        self._thread = threading.Thread(target=self._listen if feed.listen else self._send, name=name, daemon=True)
        self._thread.start()
        log.info("feed %s: %s %s", name, "listens on" if feed.listen else "sends to", self._figures.address)

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        self._stop.set()
        for reader in list(self._readers):
            with suppress(OSError):
                reader.shutdown(socket.SHUT_RDWR)
        self._thread.join(3)
        self._socket.close()

    def settle(self) -> None:
        self._meter.settle(self._service.config())
        if self._feed.format == "dds":
            self._correlations = in_force(self._service.store)

    @property
    def figures(self) -> dict[str, Any]:
        fault = self._barred() or self._fault
        working = "sending" if self._feed.send else "connected" if self._readers else "listening"
        return vars(self._figures) | {
            "state": "failing" if fault else working,
            "fault": fault,
            "connections": len(self._readers),
        }

    def _barred(self) -> str | None:
        """Why the account may not have the packets at present."""
        config = self._service.config()
        if not self._checked or self._checked[0] is not config:
            self._checked = config, self._lack_of_right(config)
        if self._meter.left.remaining - self._meter.unsettled >= self._short_of:
            self._short_of = 0
        return self._checked[1] or (f"today's quota of {self._account} is used up" if self._short_of else None)

    def _lack_of_right(self, config: Config) -> str | None:
        try:
            source = config.sources.of_packets(self._feed.sources)
            rules.check_right(config, self._account, Request("", source.data_type, source.name))
            rules.check_service(config, config.settings.accounts[self._account])
        except Refusal as refusal:
            return f"{self._account}: {refusal.detail}"
        return None

    def _pump(self, tail: Tail, encoder: _Encoder, send: Callable[[Frames], Mask]) -> bool:
        """Whether it has caught up. `send` says which records went."""
        found = tail.read(_AT_ONCE)
        for journal, taken in found:
            if not taken.count:
                continue
            wanted, records = encoder.encode(journal.link, taken, self._service.config(), self._correlations)
            charged = records.lengths - _HEADER_SIZES[self._feed.format] + TelemetryHeader.SIZE
            went = 0
            if count := 0 if (barred := self._barred()) else self._meter.take(charged):
                lengths = records.lengths[:count]
                sent = send(Frames(records.data[: int(lengths.sum())], records.starts[:count], lengths))
                self._meter.give_back(charged[:count][~sent])
                went = self._count(lengths[sent])
            self._figures.unsent += wanted - went
            if count < len(charged) and not barred:
                self._short_of = int(charged[count])
                log.warning("feed %s: %s", self._name, self._barred())
        return all(taken.end >= journal.size for journal, taken in found)

    def _count(self, lengths: Integers) -> int:
        figures = self._figures
        figures.packets, figures.octets = figures.packets + len(lengths), figures.octets + int(lengths.sum())
        figures.last_packet = self._service.clock() if len(lengths) else figures.last_packet
        return len(lengths)

    def _send(self) -> None:
        def datagrams(records: Frames) -> Mask:
            sent = np.ones(len(records.starts), bool)
            for index, record in enumerate(slices(records.data, records.starts, records.lengths)):
                try:
                    self._socket.sendto(record, self._peer)
                except OSError as error:
                    sent[index] = False
                    self._note(f"cannot send a packet of {len(record)} octets: {explain(error)}")
            self._fault = None if sent.all() else self._fault
            return sent

        encoder = _Encoder(self._feed.format, self._apids)
        while not self._stop.is_set():
            try:
                is_idle = self._pump(self._tail, encoder, datagrams)
            except (DdsError, OSError) as error:
                self._note(explain(error))
                is_idle = True
            self._stop.wait(_POLL * is_idle)

    def _note(self, fault: str) -> None:
        if not self._fault:
            log.warning("feed %s: %s", self._name, fault)
        self._fault = fault

    def _listen(self) -> None:
        """It keeps its own tail at the end, so that a new reader starts from just before it connected."""
        self._socket.settimeout(_POLL)
        while not self._stop.is_set():
            try:
                connection, (host, port, *_) = self._socket.accept()
            except TimeoutError:
                with suppress(OSError):
                    self._tail.read(16 * _AT_ONCE)
            except OSError:  # it went away again, or descriptors are short
                self._stop.wait(_POLL)
            else:
                self._admit(connection, host, port)

    def _admit(self, connection: socket.socket, host: str, port: int) -> None:
        why = self._barred() if is_allowed(host, self._feed.allow) else "not in allow"
        if why := why or (f"it has {MAX_READERS} readers" if len(self._readers) >= MAX_READERS else None):
            self._figures.refused += 1
            if self._figures.refused.bit_count() == 1:  # ever more seldom
                log.warning("feed %s: refused %s: %s", self._name, host, why)
            connection.close()
            return
        tail = Tail(self._service.store.journal_dir)
        tail.offsets = dict(self._tail.offsets)
        self._readers.add(connection)
        threading.Thread(target=self._serve, args=(connection, f"{host}:{port}", tail), daemon=True).start()

    def _serve(self, connection: socket.socket, peer: str, tail: Tail) -> None:
        log.info("feed %s: %s has connected", self._name, peer)
        try:
            self._stream(connection, tail)
            log.info("feed %s: %s has gone", self._name, peer)
        except (_TooSlowError, TimeoutError) as error:
            self._figures.too_slow += 1
            why = error if isinstance(error, _TooSlowError) else f"it took nothing for {STALL} s"
            log.warning("feed %s: %s is too slow, and is disconnected: %s", self._name, peer, why)
        except (DdsError, OSError) as error:
            log.warning("feed %s: %s is disconnected: %s", self._name, peer, explain(error))
        finally:
            self._readers.discard(connection)
            connection.close()

    def _stream(self, connection: socket.socket, tail: Tail) -> None:
        def send(records: Frames) -> Mask:
            rest = memoryview(records.data)
            while rest:
                rest = rest[connection.send(rest) :]
                if time.monotonic() > caught_up + MAX_LAG:
                    raise _TooSlowError(f"it has been behind for {MAX_LAG} s")
            return np.ones(len(records.starts), bool)

        sockets.watch_peer(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(STALL)
        incoming, encoder, caught_up = select.poll(), _Encoder(self._feed.format, self._apids), time.monotonic()
        incoming.register(connection, select.POLLIN)
        while not self._stop.is_set():
            is_idle = self._pump(tail, encoder, send)
            if why := self._barred():
                raise Refusal(Reason.NO_ACCESS, why)
            caught_up = time.monotonic() if is_idle else caught_up
            if incoming.poll(1000 * _POLL * is_idle) and not connection.recv(65536):  # what it says is ignored
                return
