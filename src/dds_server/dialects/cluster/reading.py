"""From REQUEST.DDS to one Request for each command and spacecraft (section 5.1.2.2)."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

from dds_server.config.settings import Account
from dds_server.dialects.cluster.targets import as_specified, looks_like_target, read_target
from dds_server.dialects.cluster.vocabulary import MAX_COMMANDS, MAX_LINE, NAME
from dds_server.errors import FormatError
from dds_server.formats.text import decode, parse_integer, quote
from dds_server.formats.times import format_time, parse_time
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Destination, Request, Submission, within_limits

MAX_ANSWERED = 24
"""Commands beyond this many are not even refused one by one."""

_CURLY_QUOTES = {0x201C: '"', 0x201D: '"'}
_KNOWN = "SC|SINCE|BEFORE|AMOUNT|ZIP"
_TOKEN = re.compile(
    r"""/(?P<name>\w*) (?:\s*=\s* (?P<value> "[^"]*" | (?:(?!/[A-Z])[^\s"])* (?:\s+\d\d?:\d\d[^\s/"]*)? ) )?"""
    rf"""| (?P<word> "[^"]*"? | (?:(?!/(?:{_KNOWN})\b)[^\s"])+ )""",
    re.VERBOSE | re.IGNORECASE,
)
_TWICE = {"SINCE": Reason.START_TWICE, "BEFORE": Reason.END_TWICE, "AMOUNT": Reason.AMOUNT_TWICE}
_ILLEGAL = {"SINCE": Reason.BAD_START, "BEFORE": Reason.BAD_END, "AMOUNT": Reason.BAD_AMOUNT}


def expand_time(text: str, now: int) -> int:
    """Fill in what a TimeSpec leaves out: the date, or its last fields, from today; those of the time with zero."""
    today = format_time(now)[:10]
    word = text.strip().upper()
    if re.fullmatch(r"\d\d?(:\d\d(:\d\d(\.\d+)?)?)?Z?", word):
        word = f"{today}T{word}"
    elif short := re.fullmatch(r"(\d{4}(?:-\d\d)?)(T.*|Z)?", word):
        word = short[1] + today[len(short[1]) :] + (short[2] or "")
    return parse_time(word)


@dataclass
class _Command:
    """What has been read of one line.

    All of it is read even after a fault, since the error goes to the same files as the data would.
    """

    number: int
    surplus: bool
    faults: list[Refusal] = field(default_factory=list)
    values: dict[str, int] = field(default_factory=dict)
    echo: dict[str, str] = field(default_factory=dict)
    spacecraft: set[int] = field(default_factory=set)
    compress: bool = False

    def fault(self, reason: Reason, detail: str) -> None:
        self.faults.append(Refusal(reason, f"line {self.number}: {detail}"))

    @contextmanager
    def noting(self, reason: Reason) -> Iterator[None]:
        """Note a fault in the block under this reason, and go on."""
        try:
            yield
        except (FormatError, Refusal) as error:
            self.fault(reason, str(error))

    def qualify(self, name: str, value: str | None, fleet: Sequence[int], now: int) -> None:
        """Take one qualifier. `fleet` has the numbers of the mission's spacecraft."""
        text = (value or "").strip('"').strip()
        if name == "ZIP" and value is None:
            self.compress = True
        elif name == "SC":
            chosen = [craft for craft in fleet if text.upper() in ("ALL", str(craft), f"0{craft}")]
            self.spacecraft.update(chosen)
            if not chosen:
                self.fault(
                    Reason.BAD_SPACECRAFT, f"/SC is ALL or one of {', '.join(map(str, fleet))}, not {quote(text)}"
                )
        elif name not in _TWICE:
            self.fault(Reason.BAD_QUALIFIER, f"{quote(name)} is none of /SC=, /SINCE=, /BEFORE=, /AMOUNT= and /ZIP")
        elif name in self.echo:
            self.fault(_TWICE[name], f"/{name} is given twice")
        else:
            self.echo[name] = text
            with self.noting(_ILLEGAL[name]):
                self.values[name] = within_limits(parse_integer(text)) if name == "AMOUNT" else expand_time(text, now)


def _read_line(
    command: _Command, line: str, filename: str, account: Account | None, fleet: Sequence[int], now: int
) -> list[Submission]:
    """Read one command, and return a submission for each of its spacecraft."""
    tokens = list(_TOKEN.finditer(line[: 8 * MAX_LINE]))
    if len(line) > MAX_LINE:
        command.fault(Reason.LINE_TOO_LONG, f"it has {len(line)} characters; the limit is {MAX_LINE}")
    words = [token["word"] for token in tokens if token["word"]]
    if not tokens or (tokens[0]["word"] or "").upper() != "REQUEST":
        command.fault(
            Reason.MALFORMED, f"a command starts with REQUEST and is on one line, unlike {quote(line.strip())}"
        )
    for token in tokens:
        if token["word"] is None:
            command.qualify(token["name"].upper(), token["value"], fleet, now)
    source, data_type, destination = _read_parameters(command, words[1:], account)
    if command.surplus:
        command.fault(Reason.QUEUE_FULL, f"a file holds {MAX_COMMANDS} commands; past {MAX_ANSWERED}, none is answered")
    tree = window(command.values.get("SINCE"), command.values.get("BEFORE"))
    echo = command.echo | {"FILE": filename}
    request = Request(NAME, data_type, source, filter=tree, volume=command.values.get("AMOUNT"), echo=echo)
    refusal = command.faults[0] if command.faults else None
    if destination is None:
        fallback = Destination(f"REQUEST.ERR{command.number}")
        return [Submission(replace(request, destination=fallback), refusal, fallback=fallback, group=command.number)]
    submissions = []
    for craft in sorted(command.spacecraft or fleet):
        place = replace(destination, filename=f"{destination.filename}{craft:02d}")
        own = replace(request, spacecraft=craft, destination=place, compress=command.compress)
        submissions.append(Submission(own, refusal, group=command.number))
    return submissions


def _read_parameters(
    command: _Command, parameters: list[str], account: Account | None
) -> tuple[str, str, Destination | None]:
    """Read a command's source, its data type and its target."""
    if len(parameters) > 2:
        command.fault(Reason.TOO_MANY_PARAMETERS, "a command has one SOURCE.TYPE and one target")
    identifier = ""
    if parameters and not looks_like_target(parameters[0]):
        identifier = parameters[0]
    source, _, data_type = identifier.upper().partition(".")
    if not (source and data_type):
        command.fault(Reason.NO_SOURCE, "a command needs a SOURCE.TYPE, such as EDI.NSD")
    targets = [word for word in parameters if looks_like_target(word)] or parameters[1:]
    destination = None
    if targets:
        command.echo["TARGET"] = as_specified(targets[0])
        with command.noting(Reason.BAD_TARGET):
            destination = read_target(targets[0], account)
    else:
        command.fault(Reason.NO_TARGET, 'a command ends with its target, such as "NODE:data.nsd"')
    return source, data_type, destination


def _command_lines(data: bytes) -> list[tuple[int, str]]:
    """Return the lines that are to be answered, with their numbers. Blank lines and comments are left out."""
    if len(data) > MAX_REQUEST_SIZE:
        raise FormatError(f"a request file may have {MAX_REQUEST_SIZE} octets at most")
    text = decode(data).translate(_CURLY_QUOTES)
    lines = ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "!"))
    commands = list(islice(lines, MAX_ANSWERED))
    if not commands:
        raise FormatError("the file holds no command")
    return commands


def read_requests(
    data: bytes, filename: str, account: Account | None, fleet: Sequence[int], now: int
) -> list[Submission]:
    """Read the commands of a file. A fault gives a submission with its refusal, and never raises."""
    try:
        commands = _command_lines(data)
    except FormatError as error:
        fallback = Destination("REQUEST.ERR1")
        request = Request(NAME, destination=fallback, echo={"FILE": filename})
        return [Submission(request, Refusal(Reason.MALFORMED, str(error)), fallback=fallback)]
    submissions = []
    for index, (number, line) in enumerate(commands):
        command = _Command(number, surplus=index >= MAX_COMMANDS)
        submissions += _read_line(command, line, filename, account, fleet, now)
    return submissions
