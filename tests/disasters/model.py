"""What the archive has acknowledged, worked out with no help from the server."""

import struct
from dataclasses import dataclass, replace
from typing import NamedTuple

from tests.support import wire
from tests.support.wire import DAY_START

COMMANDS = "CMDH"
FILES = "files"
CONTENTS = "contents"
CORRELATIONS = "correlations"

PASSED = 4
FAILED = 8
EPOCH_CORRECTION = 3600
"""Seconds by which the edited profile moves the epoch."""


class Key(NamedTuple):
    """Names one item. The source is an APID, or one of the four names above."""

    source: int | str
    name: int | str


class Packet(NamedTuple):
    seconds: int
    microseconds: int
    station: int
    channel: int
    quality: int
    octets: bytes


def packets(apid, first, end, station):
    """Make the packets with the counts from `first` up to `end`, one a second."""
    items = {}
    for count in range(first, end):
        seconds = DAY_START + count
        octets = wire.packet(apid, count, seconds, data=f"packet {count} of {apid}".encode())
        items[Key(apid, count)] = Packet(seconds, 0, station, 0, 0, octets)
    return items


def command(count, completion=PASSED):
    """Make a command's record, with the header of ESA RO-ESC-IF-5003, 7.7."""
    octets = wire.space_packet(828, count, b"\x19\x11\x01\x00", command=True, crc=True)
    uplink = DAY_START + 100 * count
    stages = (PASSED, PASSED, completion, 0, 0)
    header = struct.pack(">4I5HI8s8s", uplink, 0, uplink + 5, 0, *stages, len(octets), b"ZAC00001", b"SEQ1    ")
    return {Key(COMMANDS, count): header + octets}


def auxiliary_file(name, year):
    """Make a file that is valid for one year. Its entry in the list and its content can be lost apart."""
    validity = (f"{year}-01-01T00:00:00Z", f"{year + 1}-01-01T00:00:00Z")
    return {Key(FILES, name): validity, Key(CONTENTS, name): f"{name} is for {year}\n".encode() * 5}


def correlation(year):
    """Make a correlation. It starts after the last packet, and so dates none."""
    return {Key(CORRELATIONS, f"{year}-01-01T00:00:00Z"): (1.0, 1_041_379_200.0 + year)}


@dataclass(frozen=True)
class Delivery:
    """What one file or one contact of a link brought."""

    name: str
    items: dict
    is_unfolded: bool = False
    is_expired: bool = False
    shift: int = 0
    """Seconds by which its packets are dated later than under the first profile."""


@dataclass(frozen=True)
class Model:
    deliveries: tuple = ()
    removed: frozenset = frozenset()

    def items(self):
        """Say what can be read. A packet is as it first came, and a command as it last came."""
        found = {}
        for delivery in self.deliveries:
            for key, value in delivery.items.items():
                if isinstance(value, Packet):
                    found.setdefault(key, value._replace(seconds=value.seconds + delivery.shift))
                else:
                    found[key] = value
        return {key: value for key, value in found.items() if key not in self.removed}

    def unfolded_keys(self):
        return {key for delivery in self.deliveries if delivery.is_unfolded for key in delivery.items}

    def plus(self, delivery):
        return replace(self, deliveries=(*self.deliveries, delivery))

    def without(self, keys):
        return replace(self, removed=self.removed | keys)

    def undone(self, name):
        return replace(self, deliveries=tuple(delivery for delivery in self.deliveries if delivery.name != name))

    def folded(self):
        return replace(self, deliveries=tuple(replace(delivery, is_unfolded=False) for delivery in self.deliveries))

    def pruned(self):
        return self.without({key for delivery in self.deliveries if delivery.is_expired for key in delivery.items})

    def under_edited_profile(self):
        """Move the packets that are still in a journal, since those are dated as they are read."""
        deliveries = []
        for delivery in self.deliveries:
            if delivery.is_unfolded:
                delivery = replace(delivery, shift=EPOCH_CORRECTION)
            deliveries.append(delivery)
        return replace(self, deliveries=tuple(deliveries))

    def redated(self):
        return replace(self, deliveries=tuple(replace(one, shift=EPOCH_CORRECTION) for one in self.deliveries))
