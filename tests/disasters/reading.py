"""Reading all that an installation will give, through its commands."""

from dataclasses import dataclass, field, replace
from datetime import datetime

from tests.disasters.history import APIDS
from tests.disasters.model import COMMANDS, CONTENTS, CORRELATIONS, FILES, Key, Packet
from tests.support import wire

_COMMAND_HEADER = 46
_BAD_TIME = 2


@dataclass
class Reading:
    items: dict = field(default_factory=dict)
    doubles: list = field(default_factory=list)
    refused: set = field(default_factory=set)
    """The sources, and the keys of single items, for which a command failed."""
    doubted: set = field(default_factory=set)
    """The items that were given with a mark or a warning."""
    catalogue: dict | None = None
    """The count and the first and last second of each APID, or None if that was refused."""
    passes_verify: bool = False
    seems_healthy: bool = False
    """Whether `dds status` works, and names nothing that needs attention."""

    def add(self, key, value):
        if key in self.items:
            self.doubles.append(key)
        self.items[key] = value

    def without(self, keys):
        """Count these items as refused."""
        keys = set(keys)
        items = {key: value for key, value in self.items.items() if key not in keys}
        return replace(self, items=items, refused=self.refused | keys)

    def is_refused(self, key):
        return key in self.refused or key.source in self.refused


def read(installation):
    """Read everything. Verify comes last, so that what it notes or mends does not help the readers."""
    reading = Reading()
    _read_packets(installation, reading)
    _read_commands(installation, reading)
    _read_files(installation, reading)
    _read_correlations(installation, reading)
    _read_catalogue(installation, reading)
    reading.passes_verify = installation.dds("archive", "verify").status == 0
    status = installation.dds("status", "--json")
    reading.seems_healthy = status.status == 0 and not status.json["attention"]
    return reading


def _export(installation, *arguments, warn=lambda text: None):
    """Return the octets, or None for a refusal. To say that there is no data is an answer, and no refusal."""
    path = installation.machine / "export.bin"
    outcome = installation.dds("export", *arguments, "--out", path)
    warn(outcome.err)
    if outcome.status == 0:
        return path.read_bytes()
    if "the archive holds nothing" in outcome.err:
        return b""
    return None


def _count_of(octets):
    return int.from_bytes(octets[2:4]) & 0x3FFF


def _read_packets(installation, reading):
    data = _export(installation, ",".join(map(str, APIDS)))
    if data is None:
        data = b""
        for apid in APIDS:
            part = _export(installation, apid)
            if part is None:
                reading.refused.add(apid)
            else:
                data += part
    for (seconds, microseconds, _, station, channel, _, quality), octets in wire.records(data):
        apid = int.from_bytes(octets[:2]) & 0x7FF
        reading.add(Key(apid, _count_of(octets)), Packet(seconds, microseconds, station, channel, quality, octets))
        if quality == _BAD_TIME:
            reading.doubted.add(Key(apid, _count_of(octets)))


def _read_commands(installation, reading):
    warnings = []
    data = _export(installation, COMMANDS, warn=warnings.append)
    if data is None:
        reading.refused.add(COMMANDS)
    while data:
        end = _COMMAND_HEADER + int.from_bytes(data[26:30])
        reading.add(Key(COMMANDS, _count_of(data[_COMMAND_HEADER:end])), data[:end])
        data = data[end:]
    if any("has lost data" in warning for warning in warnings):
        reading.doubted |= {key for key in reading.items if key.source == COMMANDS}


def _read_files(installation, reading):
    listed = installation.dds("aux", "list", "--json")
    if listed.status:
        reading.refused |= {FILES, CONTENTS}
        return
    for row in listed.json:
        name = row["name"]
        reading.add(Key(FILES, name), (row["valid_from"], row["valid_until"]))
        content = _export(installation, row["source"], "--name", name)
        if content is None:
            reading.refused.add(Key(CONTENTS, name))
        elif content:
            reading.add(Key(CONTENTS, name), content)


def _read_correlations(installation, reading):
    listed = installation.dds("correlation", "list", "--json")
    if listed.status:
        reading.refused.add(CORRELATIONS)
        return
    for row in listed.json:
        reading.add(Key(CORRELATIONS, row["valid_from"]), (row["gradient"], row["offset"]))


def _read_catalogue(installation, reading):
    listed = installation.dds("catalogue", "--json")
    if listed.status:
        return
    reading.catalogue = {}
    for row in listed.json:
        if row["source"] in map(str, APIDS):
            first = datetime.fromisoformat(row["first"]).timestamp()
            last = datetime.fromisoformat(row["last"]).timestamp()
            reading.catalogue[int(row["source"])] = (row["count"], first, last)
