"""What every front end makes of what it was sent."""

import json
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto

from dds_server.errors import FormatError
from dds_server.formats.text import parse_integer, quote
from dds_server.formats.times import DAY, SECOND, add_duration, as_duration, format_span, parse_span
from dds_server.model import filters
from dds_server.model.refusal import Reason, Refusal

MAX_REQUEST_SIZE = 1 << 20
MAX_VOLUME = 2147483647
MAX_NAME = 240
"""Leaves room for a suffix within the 255 octets of a file system."""
_MAX_DIRECTORY = 1024
"""The most characters in a destination's directory."""
_MAX_MADE_NAME = 200
"""The most octets in a name that `safe_filename` makes."""


@dataclass(frozen=True)
class Destination:
    """A file at one of the account's targets."""

    filename: str
    directory: str = ""
    """Relative to the target's folder."""
    target: str | None = None
    """None is the account's default."""

    def check(self) -> None:
        """Raise a Refusal unless the name is legal, and the directory stays within the target's folder."""
        check_filename(self.filename)
        path = self.directory
        if not path.isprintable() or "\\" in path or len(path) > _MAX_DIRECTORY:
            fault = "holds a control character or a backslash, or is too long"
        elif path.startswith("/") or ".." in path.split("/"):
            fault = "must lie at or below the target's folder, and be relative to it"
        else:
            return
        raise Refusal(Reason.BAD_TARGET, f"the directory {quote(path)} {fault}", "directory")

    @property
    def folders(self) -> tuple[str, ...]:
        """The names of the folders from the target's down to the file's."""
        return tuple(part for part in posixpath.normpath(self.directory).split("/") if part not in ("", "."))


def check_filename(name: str) -> None:
    """Raise a Refusal unless this can be a file's name at a target."""
    if name.strip(" .") == "":
        fault = "is blank"
    elif not name.isprintable() or "/" in name or "\\" in name:
        fault = "may hold no slash, backslash or control character"
    elif len(name.encode()) > MAX_NAME:
        fault = f"is longer than {MAX_NAME} octets"
    else:
        return
    raise Refusal(Reason.BAD_TARGET, f"the file name {quote(name)} {fault}", "filename")


def safe_filename(text: str) -> str:
    """Make a legal file name that resembles `text`."""
    name = ""
    for character in text:
        is_legal = character.isprintable() and character not in "/\\"
        name += character if is_legal else "_"
    name = name.strip(" .")
    return name.encode()[:_MAX_MADE_NAME].decode(errors="ignore") or "request"


class Form(StrEnum):
    """Names the format in which an answer about parameters is written."""

    CSV = auto()
    JSON = auto()
    PARQUET = auto()
    COLUMNS = auto()


@dataclass(frozen=True)
class Shape:
    """How an answer about parameters is wanted."""

    form: Form = Form.CSV
    every: int | None = None
    """The interval of statistics."""
    fill: bool = False
    changes: bool = False
    empty_ok: bool = False
    """Whether an answer with no rows is wanted in place of an error."""
    severity: int | None = None
    """The lowest severity of the events wanted."""
    search: str | None = None


PLAIN = Shape()
LONGEST_INTERVAL = 100_000 * DAY


@dataclass(frozen=True)
class Request:
    """Says what one response is to hold, and where it goes. One that is refused keeps as much as could be read."""

    dialect: str
    data_type: str = ""
    source: str = ""
    spacecraft: int | None = None
    catalogue: bool = False
    filter: filters.Filter | None = None
    sample_rate: int | None = None
    volume: int | None = None
    earliest_start: int | None = None
    arrivals: tuple[int, int] | None = None
    """Only what was archived after the first of these ingests, up to and including the second."""
    destination: Destination | None = None
    """None means that the response waits for a download."""
    envelope: bool = True
    compress: bool = False
    echo: Mapping[str, str] = field(default_factory=dict)
    """What only the dialect cares about, such as the words that its acknowledgement repeats."""
    edds: bool = False
    """Whether the packets are wanted as the XML of EDDS."""
    contact: int | None = None
    """If given, only the ingests of this contact count, within `arrivals`."""
    bare: bool = False
    """Whether the packets are wanted without their DDS headers."""
    raw: bool = False
    """Whether a table of parameters has their raw values too."""
    dataset: str | None = None
    """The table is of this kind of packet alone, and is written for HAPI."""
    binary: bool = False
    """Whether that table is in HAPI's binary form."""
    shape: Shape = PLAIN

    def to_json(self) -> str:
        fields = dict(vars(self))
        if self.filter:
            fields["filter"] = filters.to_json(self.filter)
        if self.destination:
            fields["destination"] = vars(self.destination)
        if self.shape == PLAIN:  # so that a node of an earlier release can serve it
            del fields["shape"]
        else:
            fields["shape"] = vars(self.shape)
        return json.dumps(fields)

    @classmethod
    def from_json(cls, text: str) -> "Request":
        fields = json.loads(text)
        if fields["filter"]:
            fields["filter"] = filters.from_json(fields["filter"])
        if fields["arrivals"]:
            fields["arrivals"] = tuple(fields["arrivals"])
        if fields["destination"]:
            fields["destination"] = Destination(**fields["destination"])
        if shape := fields.get("shape"):
            fields["shape"] = Shape(**shape | {"form": Form(shape["form"])})
        return cls(**fields)


@dataclass(frozen=True)
class Submission:
    """A request as a dialect read it, before admission."""

    request: Request
    refusal: Refusal | None = None
    account: str | None = None
    """The account that the text itself names, if it does."""
    password: str | None = field(default=None, repr=False)
    """None where the dialect has no password of its own, or the text is unreadable."""
    fallback: Destination | None = None
    """Where an error goes if the request names no place for it."""
    group: int = 0
    """Submissions of one group enter the queue together or not at all."""


def within_limits(amount: int) -> int:
    """Return a volume or a sample rate if a request may have it, and else raise FormatError."""
    if not 1 <= amount <= MAX_VOLUME:
        raise FormatError(f"{amount} is not within 1 to {MAX_VOLUME}")
    return amount


def interval(text: str) -> int:
    """Read the interval of statistics, such as 1h or PT1H."""
    if duration := as_duration(text):
        date_part, _, _ = duration.partition("T")
        if re.search("[YM]", date_part):
            raise FormatError("months and years differ in length; give the interval in days")
        span = add_duration(0, duration)
    else:
        span = parse_span(text)
    if not 0 < span <= LONGEST_INTERVAL:
        raise FormatError(f"an interval must be more than zero, and at most {format_span(LONGEST_INTERVAL)}")
    return span


def interval_text(span: int) -> str:
    """Write an interval as an xsd:duration in seconds, such as PT3600S or PT0.5S."""
    seconds = f"{span // SECOND}.{span % SECOND:06d}".rstrip("0").removesuffix(".")
    return f"PT{seconds}S"


def severity(text: str) -> int:
    """Read the severity of an event, from 1 to 4."""
    number = parse_integer(text)
    if not 1 <= number <= 4:
        raise FormatError(f"{number} is not within 1 to 4")
    return number
