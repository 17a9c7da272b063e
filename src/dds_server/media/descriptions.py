"""The data descriptions that make a volume readable with no other document."""

from dds_server.config.profile import Profile
from dds_server.config.reading import read_text
from dds_server.model.source import Kind, Source

SYSTEM = {
    "D001": ("LDD", "The listing has one line for each file: its size in octets, two spaces, and its path."),
    "D002": (
        "IDD",
        "The cumulative index has two lines of titles, then 68 octets for each volume, the newest first: its ID\n"
        "(octets 0-7), start (9-28, inclusive), end (30-49, exclusive), number (51), the number of volumes in\n"
        "its period (53), version (55), and DELETED (57-66) if a later version replaces it.",
    ),
    "D003": (
        "CDD",
        "A catalogue entry is PVL (CCSDS 641.0-B). It gives a data file's spacecraft, source, type and ADID, the\n"
        "times of its first and last record, the number of records, and its path on the volume.",
    ),
    "D006": (
        "VDD",
        "The production information is PVL (CCSDS 641.0-B). It gives the mission, the producer, the times of the\n"
        "first and last telemetry, the octets in all the files that VOLDESC.SFD refers to, and how and when\n"
        "the volume was made.",
    ),
}
"""By DDID: the extension of the description's file, and its text."""

_PACKETS = """\
The file is a series of records in time order. Each is a header, then a space packet (CCSDS 133.0-B) or, under
APID 1966, 30 octets of time correlation. The header, big-endian (ESA RO-ESC-IF-5003, 7.6.2):
  0-3 seconds since 1970, UTC;  4-7 microseconds;  8-11 length of the packet;  12-13 ground station;
  14-15 virtual channel;  16 SLE service;  17 time quality (0 good, 1 inaccurate, 2 bad)."""
_STREAM = """\
The file is a series of records in time order, each after a header, big-endian (ESA CL-ESC-ID-2001, table 5-3):
  0-1 days since 1958;  2-5 milliseconds of the day, UTC;  6-7 microseconds;  8 source and type ID;
  9-11 length of the record;  12 spacecraft and ground station, 4 bits each;  13 data stream;
  14 time quality and acquisition sequence, 4 bits each."""
_COMMANDS = """\
The file is a series of telecommand packets in order of execution, each after a header, big-endian
(ESA RO-ESC-IF-5003, 7.7.2.2):
  0-7 uplink time and 8-15 execution time, as seconds since 1970 and microseconds;  16-25 five verification
  words;  26-29 length of the packet;  30-37 the command's name;  38-45 its sequence's name."""


def _layout_of(source: Source) -> str:
    if source.kind == Kind.FILES:
        return "The file is as its producer wrote it. Its catalogue entry gives its original name and validity."
    if source.kind != Kind.COMMANDS:
        return _STREAM if source.spacecraft else _PACKETS
    if source.form == "records":
        return _COMMANDS
    return "The file is the command history as text, with column titles."


def describe(profile: Profile, adid: str, source: Source | None = None) -> bytes:
    """Return the description of an ADID: the operator's own file <ADID>.txt if there is one, or else ours."""
    if profile.media.descriptions:
        own = profile.media.descriptions / f"{adid}.txt"
        if own.is_file():
            return read_text(own).encode()
    if source is None:
        _, text = SYSTEM[adid[4:]]
        return f"{adid}\n\n{text}\n".encode()
    validity = "\nEach holds from its own time until the next one's." if source.span_valid else ""
    craft = f" {source.spacecraft}" if source.spacecraft else ""
    title = f"{adid}: {profile.name}{craft} {source.data_type} {source.name}. {source.title}".rstrip()
    return f"{title}\n\n{_layout_of(source)}{validity}\n".encode("ascii", "replace")
