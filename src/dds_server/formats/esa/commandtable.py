"""tc-csv: a command history as a table that any control system can export. docs/ingest.md has the columns."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, TypeVar

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import PrimaryHeader
from dds_server.formats.esa.command import Command, Status
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.table import FAULT, read_table
from dds_server.formats.text import quote
from dds_server.formats.times import format_time, parse_time

T = TypeVar("T")

_STAGES = {
    "uplink_status": ["cuv", "uplink_verification"],
    "acceptance": ["cav", "cav_vc0"],
    "completion": ["cev", "cev_vc0"],
    "playback_acceptance": ["cav_vc1"],
    "playback_completion": ["cev_vc1"],
}
COLUMNS = {
    "name": ["command"],
    "description": [],
    "sequence": [],
    "uplink_time": ["uplink"],
    "execution_time": ["execution"],
    "packet": ["packet_hex", "hex"],
    **_STAGES,
    "parameters": [],
}
REQUIRED = ("name", "uplink_time", "packet")

_STATUSES = {status.name.replace("_", ""): status for status in Status} | {
    "SUCCESS": Status.PASSED,
    "NA": Status.NOT_APPLICABLE,
}


def _required(text: str) -> str:
    if not text:
        raise FormatError("it is empty")
    return text


def _time(text: str) -> int:
    time = parse_time(_required(text))
    if not 0 <= time < END_OF_TIME:
        raise FormatError(f"{quote(text)} is not within 1970 to 2106")
    return time


def _packet(text: str) -> bytes:
    try:
        packet = bytes.fromhex(re.sub(r"0[xX]|[\s:']", "", _required(text)))
    except ValueError:
        raise FormatError(f"{quote(text)} is not whole octets in hex; was it saved as a number?") from None
    size = PrimaryHeader.unpack(packet).size
    if size != len(packet):
        raise FormatError(f"its header says {size} octets, but there are {len(packet)}")
    return packet


def _status(text: str) -> int | None:
    word = re.sub(r"[\W_]", "", text.upper())
    if not word:
        return None
    if word not in _STATUSES:
        raise FormatError(f"{quote(text)} is none of {', '.join(status.name.lower() for status in Status)}")
    return _STATUSES[word].value


def _parameters(text: str) -> tuple[tuple[str, str], ...]:
    pairs = [part.partition("=") for part in re.split(r"[;|\n]", text) if part.strip()]
    if any(not name.strip() or not equals for name, equals, _ in pairs):
        raise FormatError(f"{quote(text)} is not of the form NAME=value; NAME=value")
    return tuple((name.strip(), value.strip()) for name, _, value in pairs)


def command_in(row: dict[str, str], parameters: tuple[tuple[str, str], ...] = ()) -> Command:
    """Read the command in a row. `parameters`, if there are any, take the place of that column."""

    def cell(column: str, parse: Callable[[str], T]) -> T:
        try:
            return parse(row.get(column, "").replace("\0", ""))
        except FormatError as error:
            raise FormatError(f"column {column}: {error}") from None

    if FAULT in row:
        raise FormatError(row[FAULT])
    uplink = cell("uplink_time", _time)
    execution_stated = bool(row.get("execution_time"))
    return Command(
        name=cell("name", _required),
        description=cell("description", str),
        sequence=cell("sequence", str),
        uplink=uplink,
        execution=cell("execution_time", _time) if execution_stated else uplink,
        packet=cell("packet", _packet),
        stages=tuple(cell(stage, _status) for stage in _STAGES),
        parameters=parameters or cell("parameters", _parameters),
        execution_stated=execution_stated,
    )


def read_commands(
    data: bytes | IO[bytes],
    reject: Callable[[str, str], None],
    warn: Callable[[str], None] = lambda warning: None,
    encoding: str | None = None,
) -> Iterator[Command]:
    """Give the commands of a table. `reject` is given each bad row's text, and its line, column and fault."""
    for line, row in read_table(data, COLUMNS, REQUIRED, warn, encoding):
        try:
            yield command_in(row)
        except FormatError as error:
            reject("\t".join(row.values()), f"line {line}, {error}")


def write_commands(file: IO[bytes], commands: Iterable[Command]) -> None:
    """Write a table that reads back as these commands.

    The first column is a time, since # would start a comment there.
    """
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(
        ["uplink_time", "execution_time", "name", "description", "sequence", "packet", *_STAGES, "parameters"]
    )
    words = {None: ""} | {status.value: status.name.lower() for status in Status}
    for command in commands:
        times = [format_time(command.uplink), format_time(command.execution) if command.execution_stated else ""]
        stages = [words.get(stage, "unknown") for stage in command.stages]
        parameters = "; ".join(f"{name}={value}" for name, value in command.parameters)
        cells = [command.name, command.description, command.sequence, "0x" + command.packet.hex(), *stages, parameters]
        writer.writerow(times + [_no_formula(cell) for cell in cells])
    text.detach()


def _no_formula(cell: str) -> str:
    """Put a space before what a spreadsheet would take for a formula. It is dropped when the table is read."""
    if cell.startswith(("=", "+", "-", "@")):
        return " " + cell
    return cell
