"""From what a socket gives to packets, in each of a link's formats."""

import time
from abc import ABC, abstractmethod

import numpy as np

from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, starts_of
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.framing.datagrams import packets_in
from dds_server.formats.framing.pacing import Pace
from dds_server.formats.framing.prefixed import PrefixedFramer, Wrapping
from dds_server.formats.framing.streams import Cutter, FrameCutter, MeasuredCutter, PacketCutter, Urge
from dds_server.formats.nasa import dataunits
from dds_server.formats.wrappers.kiss import KissReader, without_ax25
from dds_server.links.frames import FrameDatagrams, FrameSink, Piece
from dds_server.links.plan import Plan
from dds_server.links.sink import Sink as Sink

PATIENCE = 0.25
"""Seconds for which records in doubt wait for more to judge them by."""
SILENCE = 2.0
"""After so many seconds, rubbish at the end of a stream is given up."""


class Decoder(ABC):
    """Takes pieces as they come, and works on them a tick at a time."""

    def __init__(self, plan: Plan, sink: Sink) -> None:
        self._plan = plan
        self._sink = sink
        self._pieces: list[Piece] = []
        self._frames = FrameSink(sink)

    def feed(self, data: bytes, received: int) -> None:
        self._pieces.append((data, received))

    def work(self, closed: bool = False) -> None:
        """Decode the pieces that have come. With `closed`, no more will come."""
        pieces = self._pieces
        self._pieces = []
        self._decode(pieces, closed)
        self._frames.rest(time.monotonic(), closed)

    @abstractmethod
    def _decode(self, pieces: list[Piece], closed: bool) -> None: ...

    def _reject(self, offset: int, octets: memoryview, cause: str) -> None:
        self._sink.reject(bytes(octets), cause)

    def take_dropped(self) -> int:
        """Count the packets that have begun in its frames and were not given, since the last call."""
        return self._frames.take_dropped()


class StreamDecoder(Decoder):
    """Decodes one TCP connection. A record is received when its last octet is."""

    def __init__(self, plan: Plan, sink: Sink) -> None:
        super().__init__(plan, sink)
        self._cutter = self._new_cutter()
        self._ends = np.zeros(1, np.int64)
        self._times = np.zeros(1, np.int64)
        """Where each piece that the cutter still has some of ends in the stream, and when it came."""
        self._last_heard = self._doubted_since = time.monotonic()
        self._last_urge = Urge.NONE

    def _new_cutter(self) -> Cutter:
        plan = self._plan
        if plan.format == "frames" and plan.frames:
            return FrameCutter(self._reject, plan.frames, time.monotonic)
        if plan.format == "edu":
            size = dataunits.HEADER_SIZE + HEADER_SIZE
            return MeasuredCutter(self._reject, dataunits.unit_framer(), dataunits.measure_unit, size, True)
        if plan.wrapping:
            size = plan.wrapping.prefix + HEADER_SIZE
            return MeasuredCutter(self._reject, PrefixedFramer(plan.wrapping), plan.wrapping.measure, size, False)
        return PacketCutter(self._reject, plan.with_crc, plan.time_offset)

    def _urge(self, has_news: bool) -> Urge:
        """Say how hard to press the cutter to decide on what it has in doubt."""
        now = time.monotonic()
        if has_news:
            self._last_heard = now
            self._last_urge = Urge.NONE
        if not self._cutter.in_doubt:
            self._doubted_since = now
            return Urge.NONE
        urge = Urge.SILENT if now - self._last_heard > SILENCE else Urge.OVERDUE
        if now - self._doubted_since < PATIENCE or urge == self._last_urge:
            return Urge.NONE
        self._doubted_since = now
        self._last_urge = urge
        return urge

    def _decode(self, pieces: list[Piece], closed: bool) -> None:
        urge = Urge.CLOSED if closed else self._urge(bool(pieces))
        if not pieces and urge == Urge.NONE:
            return
        sizes, times = np.array([(len(data), received) for data, received in pieces], np.int64).reshape(-1, 2).T
        self._ends = np.append(self._ends, self._ends[-1] + np.cumsum(sizes))
        self._times = np.append(self._times, times)
        found = self._cutter.cut(b"".join(data for data, _ in pieces), urge)
        received = self._times[np.searchsorted(self._ends, found.offset + found.starts + found.lengths)]
        done = min(int(np.searchsorted(self._ends, self._cutter.offset)), len(self._ends) - 1)
        self._ends = self._ends[done:]
        self._times = self._times[done:]
        if len(found.starts):
            self._unwrap(found, received)

    def _unwrap(self, found: Slices, received: Integers) -> None:
        if isinstance(self._cutter, FrameCutter) and self._cutter.recording:
            self._frames.take(self._cutter.recording, found, received, time.monotonic())
        elif self._plan.format == "edu":
            self._sink.accept(*dataunits.unwrap(found, int(received[0])))
        else:
            self._sink.accept(self._plan.wrapping.unwrap(found), received, None, checked=not self._plan.wrapping)


class DatagramDecoder(Decoder):
    """Decodes datagrams. Each holds any number of whole records, or is rejected whole."""

    def __init__(self, plan: Plan, sink: Sink) -> None:
        super().__init__(plan, sink)
        self._frame_datagrams: FrameDatagrams | None = None
        if plan.frames:
            self._frame_datagrams = FrameDatagrams(plan.frames, sink.reject, self._frames, Pace(time.monotonic))

    def _decode(self, pieces: list[Piece], closed: bool) -> None:
        if self._frame_datagrams:
            self._frame_datagrams.take(pieces, time.monotonic(), closed)
        elif self._plan.format == "edu":
            self._take_units(pieces)
        else:
            for data, _ in self._take_packets(pieces):
                self._sink.reject(data, "a datagram that is not made of whole packets")

    def _take_packets(self, pieces: list[Piece]) -> list[Piece]:
        """Give the sink the packets of these datagrams, and return the datagrams that hold none."""
        wrapping = self._plan.wrapping
        places = []
        others = []
        base = 0
        for data, received in pieces:
            found = packets_in(data, wrapping)
            if not found and wrapping:
                found = packets_in(data, Wrapping())  # bare packets are taken too
            if found:
                places += [(base + start, length, received) for start, length in found]
            else:
                others.append((data, received))
            base += len(data)
        if places:
            starts, lengths, times = np.array(places, np.int64).T
            self._sink.accept(Slices(b"".join(data for data, _ in pieces), starts, lengths), times, None)
        return others

    def _take_units(self, pieces: list[Piece]) -> None:
        """Give the sink the packets of datagrams that hold EDOS data units."""
        units = []
        for data, _ in pieces:
            found = []
            at = 0
            while length := dataunits.measure_unit(data, at):
                found.append(data[at : at + length])
                at += length
            if not found or at != len(data):
                self._sink.reject(data, "a datagram that is not made of whole EDOS data units")
                continue
            for unit in found:
                if fault := dataunits.unit_fault(unit, 0, len(unit)):
                    self._sink.reject(unit, fault)
                else:
                    units.append(unit)
        if units:
            lengths = np.array(list(map(len, units)), np.int64)
            joined = Slices(b"".join(units), starts_of(lengths), lengths)
            _, first_received = pieces[0]
            self._sink.accept(*dataunits.unwrap(joined, first_received))


class KissDecoder(DatagramDecoder):
    """A KISS frame is read as a datagram is: it holds packets, or transfer frames if the profile has such."""

    def __init__(self, plan: Plan, sink: Sink) -> None:
        super().__init__(plan, sink)
        self._reader = KissReader(sink.reject)

    def _decode(self, pieces: list[Piece], closed: bool) -> None:
        contents: list[Piece] = []
        for data, received in pieces:
            contents += [(without_ax25(content), stamp) for content, stamp in self._reader.take(data, received)]
            if self._plan.endpoint.scheme == "udp":
                self._reader.end()
        others = self._take_packets(contents)
        if self._frame_datagrams:
            self._frame_datagrams.take(others, time.monotonic(), closed)
        else:
            for data, _ in others:
                self._sink.reject(data, "a KISS frame that is not made of whole packets")
        if closed:
            self._reader.end()


def new_decoder(plan: Plan, sink: Sink) -> Decoder:
    if plan.format == "kiss":
        return KissDecoder(plan, sink)
    if plan.endpoint.scheme == "udp":
        return DatagramDecoder(plan, sink)
    return StreamDecoder(plan, sink)
