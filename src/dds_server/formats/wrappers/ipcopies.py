"""Telling an IP packet that a capture saw again on another interface from one that was sent again."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field

from dds_server.formats.times import SECOND
from dds_server.formats.wrappers.capturefiles import Record
from dds_server.formats.wrappers.ippackets import UDP_HEADER_SIZE, IpPacket, names_its_interface, place_of

_REMEMBERED = 20_000
_MAX_PLACES = 16
_CROSSING_TIME = SECOND
"""What a packet may take from one interface to the next, with a queue between them."""
_AT_ONCE = SECOND // 1000


@dataclass
class _Sightings:
    """When a packet was last captured, and how often in each place."""

    last: int
    places: Counter[int] = field(default_factory=Counter)
    """It was sent as often as it was seen in any one place."""


def _identity(packet: IpPacket) -> int:
    """Sum up what stays the same from one interface to the next."""
    if packet.is_fragment:
        return hash((packet.addresses, packet.number, packet.start, packet.octets))
    payload = packet.octets[UDP_HEADER_SIZE:]
    if packet.number:  # it is enough, and outlasts a translation of addresses and ports, as into a container
        return hash((packet.number, payload))
    ports = packet.octets[:4]
    return hash((packet.addresses, ports, payload))


def _is_too_soon(packet: IpPacket, pause: int) -> bool:
    """Say whether a packet cannot have been sent again after this pause. If it had, it would have a new IP ID."""
    return pause == 0 or (packet.number != 0 and pause < _AT_ONCE)


class Copies:
    """Remembers the latest packets. One that crosses a bridge, a bond, a VLAN or a router is captured on each side."""

    def __init__(self) -> None:
        self._seen = OrderedDict[int, _Sightings]()

    def is_copy(self, record: Record, packet: IpPacket) -> bool:
        """Note a packet, and say whether it is only another sighting of one that has been given."""
        sightings = self._sightings(packet)
        pause = abs(record.time - sightings.last)
        sightings.last = record.time
        place = hash(place_of(record))
        if place in sightings.places and not names_its_interface(record) and _is_too_soon(packet, pause):
            return True
        times_sent = max(sightings.places.values(), default=0)
        sightings.places[place] += 1
        return sightings.places[place] <= times_sent

    def _sightings(self, packet: IpPacket) -> _Sightings:
        """Return what is remembered of a packet, or a fresh start if that is stale."""
        identity = _identity(packet)
        time = packet.time
        found = self._seen.pop(identity, None)
        if not found or abs(time - found.last) > _CROSSING_TIME or len(found.places) > _MAX_PLACES:
            found = _Sightings(time)
        self._seen[identity] = found
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        return found
