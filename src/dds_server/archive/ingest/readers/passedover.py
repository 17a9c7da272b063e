"""The datagrams that an ingest passes over as other traffic. Some may be telemetry of another form."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from dds_server.formats.framing.datagrams import Traffic
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.formats.wrappers.captures import Datagram

_KEPT_OF_A_PORT = 64
_KEPT_OCTETS = 16 << 20
_PORTS_JUDGED = 8


class PassedOver:
    """Counts the datagrams by port, and keeps the first few of each port."""

    def __init__(self) -> None:
        self._counts = Counter[int]()
        self._octets = Counter[int]()
        self._first: dict[int, list[bytes]] = defaultdict(list)
        self._room = _KEPT_OCTETS

    def add(self, datagram: Datagram) -> None:
        if not datagram.payload:
            return
        self._counts[datagram.port] += 1
        self._octets[datagram.port] += len(datagram.payload)
        if self._counts[datagram.port] <= _KEPT_OF_A_PORT and self._room > 0:
            self._first[datagram.port].append(datagram.payload)
            self._room -= len(datagram.payload)

    def forget(self, port: int) -> int:
        """Take a port out, and return how many it had."""
        self._octets.pop(port, None)
        self._first.pop(port, None)
        return self._counts.pop(port, 0)

    def telemetry(self, wrapping: Wrapping) -> Iterator[tuple[int, int, str]]:
        """Give those of the busiest ports that carry telemetry: the port, its count, and what it carries."""
        for port, _ in self._octets.most_common(_PORTS_JUDGED):
            if form := Traffic(self._first[port]).telemetry(wrapping):
                yield port, self._counts[port], form
