"""Something that can be asked for."""

from dataclasses import dataclass
from enum import StrEnum, auto

from dds_server.formats.esa import correlation
from dds_server.model.filters import Field

APIDS = range(2048)
CORRELATIONS = len(APIDS) + correlation.APID
"""Time correlations are served with APID 1966, but are no packets and so have their own stream."""
CONTROL_SYSTEM = 2 * len(APIDS) + correlation.APID
"""Likewise the control system's other records: frames, bad packets, constants (ESA RO-ESC-IF-5003, 18.1)."""
PARAMETERS = "PAR"
"""The data type of a table of parameters. Its source is their names, with commas between."""
LIMITS = "OOL"
"""The data type of a report on parameters' limits. Its source is their names too."""
LATEST_VALUES = "LAT"
"""The data type of parameters' latest values. Its source is their names too."""
EVENTS = "EVT"
"""The data type of a list of events. Its source is APIDs."""
DECODED = (PARAMETERS, LIMITS, LATEST_VALUES, EVENTS)
"""The data types of the kind PARAMETERS."""


class Kind(StrEnum):
    """Says what a source holds, and so which part of the archive answers for it."""

    RECORDS = auto()
    COMMANDS = auto()
    FILES = auto()
    CATALOGUE = auto()
    PARAMETERS = auto()


_OF_PACKETS = frozenset({Field.TIME, Field.RECEIVED, Field.TYPE, Field.SUBTYPE, Field.P1, Field.P2})
FILTERS = {
    Kind.RECORDS: _OF_PACKETS,
    Kind.COMMANDS: frozenset({Field.EXECUTION, Field.UPLINK}),
    Kind.FILES: frozenset({Field.NAME, Field.RELEASE, Field.ISSUE, Field.VALIDITY, Field.CREATED}),
    Kind.CATALOGUE: frozenset(Field),
    Kind.PARAMETERS: _OF_PACKETS,
}
"""The fields that a request for each kind may filter by."""
MAIN_TIME = {
    Kind.RECORDS: Field.TIME,
    Kind.COMMANDS: Field.EXECUTION,
    Kind.FILES: Field.VALIDITY,
    Kind.CATALOGUE: Field.TIME,
    Kind.PARAMETERS: Field.TIME,
}
"""The field that a plain window of each kind is on."""


def stream_of(spacecraft: int, source_id: int) -> int:
    """Return the stream of records that are numbered per spacecraft. Streams below 65536 are APIDs."""
    return (spacecraft << 16) | source_id


@dataclass(frozen=True)
class Source:
    """Describes one thing that a request can name, such as an APID, the commands or a type of file."""

    data_type: str
    name: str
    kind: Kind
    adid: str
    title: str = ""
    streams: tuple[int, ...] = ()
    spacecraft: int | None = None
    form: str = "records"
    """The form in which commands are given: records, brief or full."""
    public: bool = False
    """Open to every account, with no grant."""
    online: bool = True
    on_media: bool = True
    forward: bool = True
    span_valid: bool = False
    """Whether each record or file holds until the next."""
    group: bool = False
    """Made of streams that are sources themselves."""
    granted: frozenset[int] | None = None
    """Of parameters, the APIDs that the account may have. A pattern stands only for names in those."""

    @property
    def label(self) -> str:
        """The name that a person would type."""
        return self.name if self.spacecraft is None else f"{self.name}.{self.data_type}/{self.spacecraft}"
