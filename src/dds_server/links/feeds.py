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

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.correlations import calendar_for_links
from dds_server.config.live import Feed
from dds_server.config.loading import Config
from dds_server.errors import DdsError, explain
from dds_server.formats.addresses import is_allowed
from dds_server.formats.columns import Integers, Mask, slices
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.nasa.dataunits import HEADER_SIZE
from dds_server.links import sockets
from dds_server.links.feedreaders import FeedReader
from dds_server.links.traffic import Traffic
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.service.core import Service
from dds_server.service.queue.meter import Meter
from dds_server.service.requests import rules
from dds_server.sockets import VANISHED_AFTER, watch_peer

MAX_READERS = 16
STALL = 10
"""Seconds for which a reader may take nothing while packets wait."""
MAX_LAG = 30
"""Seconds for which a reader may be behind without once catching up."""

_POLL = 0.01
_NO_ANSWER = f"it has not answered, or has had no room, for {VANISHED_AFTER} s"
_HEADER_SIZES = {"raw": 0, "dds": TelemetryHeader.SIZE, "edu": HEADER_SIZE}

_Send = Callable[[Slices, Mask], None]
"""Sends records, and marks in the mask each one that has gone, even if it then raises."""

log = logging.getLogger(__name__)


@dataclass
class FeedFigures(Traffic):
    """What a feed has done since it started. A packet counts once for each reader."""

    unsent: int = 0
    """Packets that were too large for a datagram, beyond the quota, or refused by the network."""
    refused: int = 0
    too_slow: int = 0


class _TooSlowError(DdsError):
    pass


def _send_some(connection: socket.socket, data: memoryview) -> int:
    """Send what there is room for, and return how much that was."""
    try:
        return connection.send(data)
    except TimeoutError as error:
        if error.errno:  # the system has given the peer up; the socket's own time-out has no number
            raise
        raise _TooSlowError(f"it took nothing for {STALL} s") from None


class RunningFeed:
    """One feed, with its socket and its threads.

    They never wait for the database, so another thread has to call `refresh`.
    """

    def __init__(self, service: Service, name: str, feed: Feed, apids: tuple[int, ...]) -> None:
        self.plan = feed, apids
        self._service = service
        self._name = name
        self._feed = feed
        self._figures = FeedFigures(address=str(feed.endpoint))
        self._account = service.config().account_name(feed.account) or ""
        ledger_key = -1 - zlib.crc32(f"{name} {self._account}".encode())  # negative, unlike a request's number
        self._meter = Meter(service.database, service.clock, self._account, ledger_key)
        self._calendar = Calendar(service.config().profile.packets, None)
        self._checked: tuple[Config, str | None] | None = None
        """The configuration that was last checked, and the right that the account lacks under it."""
        self._fault: str | None = None
        self._short_of = 0
        """The size of the packet that the quota last had no room for."""
        self._stop = threading.Event()
        self._readers: set[socket.socket] = set()
        self._maybe_gone: dict[socket.socket, None] = {}
        """Readers that have closed their sending side. Only the next packet will show whether they still read."""
        self.refresh()
        self._reader = FeedReader.at_the_end(service, feed.format, apids, self._calendar)
        if feed.listen:
            self._socket = sockets.listen(feed.listen)
            self._figures.address = str(feed.listen._replace(port=self._socket.getsockname()[1]))
        else:
            self._socket, self._peer = sockets.sender(feed.endpoint, feed.interface, feed.ttl)
        self._thread = threading.Thread(
            target=self._listen if feed.listen else self._send_datagrams, name=name, daemon=True
        )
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

    def refresh(self) -> None:
        """Write the charges to the ledger, and read the quota and the time correlations again."""
        self._meter.charge(self._service.config())
        if self._feed.format == "dds":
            self._calendar = calendar_for_links(self._service.store, self._service.config().profile.packets)

    @property
    def figures(self) -> dict[str, Any]:
        fault = self._why_barred() or self._fault
        if fault:
            state = "failing"
        elif self._feed.send:
            state = "sending"
        elif self._readers:
            state = "connected"
        else:
            state = "listening"
        return vars(self._figures) | {"state": state, "fault": fault, "connections": len(self._readers)}

    def _why_barred(self) -> str | None:
        """Say why the account may not have the packets at present, or return None if it may."""
        config = self._service.config()
        if not self._checked or self._checked[0] is not config:
            self._checked = config, self._lack_of_right(config)
        if self._meter.left.remaining - self._meter.uncharged >= self._short_of:
            self._short_of = 0
        _, lack_of_right = self._checked
        if lack_of_right:
            return lack_of_right
        if self._short_of:
            return f"today's quota of {self._account} is used up"
        return None

    def _lack_of_right(self, config: Config) -> str | None:
        try:
            source = config.sources.of_packets(self._feed.sources)
            rules.check_right(config, self._account, Request("", source.data_type, source.name))
            rules.check_service(config, config.settings.accounts[self._account])
        except Refusal as refusal:
            return f"{self._account}: {refusal.detail}"
        return None

    def _pump(self, reader: FeedReader, send: _Send) -> bool:
        """Send the next records, and say whether the reader has caught up."""
        found, has_caught_up = reader.read(self._service.config(), self._calendar)
        for records in found:
            if self._why_barred():
                self._figures.unsent += len(records.starts)
            else:
                self._send_within_quota(records, send)
        return has_caught_up

    def _send_within_quota(self, records: Slices, send: _Send) -> None:
        """Send as many records as the quota has room for. Only those that went whole stay charged."""
        charges = records.lengths - _HEADER_SIZES[self._feed.format] + TelemetryHeader.SIZE
        count = self._meter.take(charges)
        lengths = records.lengths[:count]
        sent = np.zeros(count, bool)
        try:
            if count:
                send(Slices(records.data[: int(lengths.sum())], records.starts[:count], lengths), sent)
        finally:
            self._meter.give_back(charges[:count][~sent])
            went = self._count(lengths[sent])
            self._figures.unsent += len(charges) - went
        if count < len(charges):
            self._short_of = int(charges[count])
            log.warning("feed %s: %s", self._name, self._why_barred())

    def _count(self, lengths: Integers) -> int:
        """Add sent packets to the figures, and return how many they are."""
        figures = self._figures
        figures.packets += len(lengths)
        figures.octets += int(lengths.sum())
        if len(lengths):
            figures.last_packet = self._service.clock()
        return len(lengths)

    def _send_datagrams(self) -> None:
        def datagrams(records: Slices, sent: Mask) -> None:
            for index, record in enumerate(slices(records.data, records.starts, records.lengths)):
                try:
                    self._socket.sendto(record, self._peer)
                    sent[index] = True
                except OSError as error:
                    self._note_fault(f"cannot send a packet of {len(record)} octets: {explain(error)}")
            if sent.all():
                self._fault = None

        while not self._stop.is_set():
            try:
                is_idle = self._pump(self._reader, datagrams)
            except (DdsError, OSError) as error:
                self._note_fault(explain(error))
                is_idle = True
            if is_idle:
                self._stop.wait(_POLL)

    def _note_fault(self, fault: str) -> None:
        if not self._fault:
            log.warning("feed %s: %s", self._name, fault)
        self._fault = fault

    def _listen(self) -> None:
        """Accept readers. Its own place is kept at the end, so a new reader starts from just before it connected."""
        self._socket.settimeout(_POLL)
        while not self._stop.is_set():
            try:
                connection, (host, port, *_) = self._socket.accept()
            except TimeoutError:
                with suppress(OSError):
                    self._reader.skip(self._calendar)
            except OSError:  # it went away again, or descriptors are short
                self._stop.wait(_POLL)
            else:
                self._admit(connection, host, port)

    def _why_refused(self, host: str) -> str | None:
        """Say why a new reader is refused, or return None. At the limit, one that may have gone gives way to it."""
        if not is_allowed(host, self._feed.allow):
            return "not in allow"
        if why := self._why_barred():
            return why
        if len(self._readers) >= MAX_READERS:
            with suppress(KeyError):  # the latest gives way, since the system finds out older ones that have gone
                latest, _ = self._maybe_gone.popitem()
                self._readers.discard(latest)
        if len(self._readers) >= MAX_READERS:
            return f"it has {MAX_READERS} readers"
        return None

    def _admit(self, connection: socket.socket, host: str, port: int) -> None:
        if why := self._why_refused(host):
            self._figures.refused += 1
            if self._figures.refused.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
                log.warning("feed %s: refused %s: %s", self._name, host, why)
            connection.close()
            return
        self._readers.add(connection)
        threading.Thread(
            target=self._serve, args=(connection, f"{host}:{port}", self._reader.copy()), daemon=True
        ).start()

    def _serve(self, connection: socket.socket, peer: str, reader: FeedReader) -> None:
        """Stream to one reader, and log why that has ended."""
        log.info("feed %s: %s has connected", self._name, peer)
        try:
            with suppress(BrokenPipeError):  # it had closed both sides
                self._stream(connection, reader)
            log.info("feed %s: %s has gone", self._name, peer)
        except _TooSlowError as error:
            self._figures.too_slow += 1
            log.warning("feed %s: %s is too slow, and is disconnected: %s", self._name, peer, error)
        except TimeoutError:
            log.warning("feed %s: %s is disconnected: %s", self._name, peer, _NO_ANSWER)
        except (DdsError, OSError) as error:
            log.warning("feed %s: %s is disconnected: %s", self._name, peer, explain(error))
        finally:
            self._readers.discard(connection)
            self._maybe_gone.pop(connection, None)
            connection.close()

    def _stream(self, connection: socket.socket, reader: FeedReader) -> None:
        """Send until the reader goes or gives way, or the feed stops."""

        def send(records: Slices, sent: Mask) -> None:
            self._maybe_gone.pop(connection, None)
            rest = memoryview(records.data)
            try:
                while rest:
                    rest = rest[_send_some(connection, rest) :]
                    if time.monotonic() > caught_up + MAX_LAG:
                        raise _TooSlowError(f"it has been behind for {MAX_LAG} s")
            finally:
                sent[:] = records.starts + records.lengths <= len(records.data) - len(rest)

        watch_peer(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(STALL)
        caught_up = time.monotonic()
        incoming = select.poll()
        incoming.register(connection, select.POLLIN)
        is_half_closed = False
        while connection in self._readers and not self._stop.is_set():
            is_idle = self._pump(reader, send)
            if why := self._why_barred():
                raise Refusal(Reason.NO_ACCESS, why)
            pause = 0.0
            if is_idle:
                caught_up = time.monotonic()
                pause = _POLL
            if is_half_closed:
                self._stop.wait(pause)
                sockets.raise_pending_error(connection)
            elif incoming.poll(1000 * pause) and not connection.recv(65536):  # what it says is ignored
                is_half_closed = True
                self._maybe_gone[connection] = None
