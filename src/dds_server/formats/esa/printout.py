"""The command history for people to read (ESA RO-ESC-IF-5003, 7.7.3). The standard fixes no layout."""

from dds_server.formats.ccsds.spacepacket import APID_BITS
from dds_server.formats.esa.command import Command, Status
from dds_server.formats.text import printable
from dds_server.formats.times import to_datetime

_LETTERS = {
    Status.IDLE: "I",
    Status.PENDING: "P",
    Status.PASSED: "S",
    Status.FAILED: "F",
    Status.UNVERIFIED: "U",
    Status.UNKNOWN: "X",
    Status.TIMED_OUT: "T",
    Status.ASSUMED: "A",
}
# The columns of 7.7.3.2: each one's title, alignment and width, and its name here if a command history can know it.
_COLUMNS = (
    ("Name", "<8", "name"),
    ("Description", "<40", "description"),
    ("Sequence", "<8", "sequence"),
    ("Release Time", "<15", "uplink"),
    ("Execution Time", "<19", "execution"),
    ("Sub", ">3", ""),
    ("ST", ">3", "type"),
    ("SST", ">3", "subtype"),
    ("PID", ">3", "process"),
    *((title, f"<{len(title)}", "") for title in ("11", "13", "C", "S", "D", "0", "1", "G", "B", "IL", "ST", "FC")),
    ("SSC", ">4", "counter"),
    ("R", "<1", ""),
    ("GTO", ">3", "on_board"),
    ("AC0", "<3", "real_time"),
    ("AC1", "<3", "playback"),
)
_COUNTER_BITS = 0x7FF
"""The bits of a command's sequence count that count. Those above name its source."""
_PARAMETER = "    {:<12} {:<24} {:<14} {:<5} {}"
"""7.7.3.3: name, description, representation, radix, value."""


def _time(time: int) -> str:
    return f"{to_datetime(time):%Y.%j.%H.%M.%S.%f}"[:-3]


def _ascii(lines: list[str]) -> bytes:
    return "".join(f"{printable(line)}\n" for line in lines).encode("ascii", "backslashreplace")


def heading(first: int, last: int, now: int, full: bool, by_uplink: bool) -> bytes:
    """Write the lines that open a printout. A `full` one lists each command's parameters."""
    columns = " ".join(format(title, layout) for title, layout, _ in _COLUMNS)
    mode = "FULL" if full else "BRIEF"
    order = "RELEASE" if by_uplink else "EXECUTION"
    lines = [
        f"Command history printout from time: {_time(first)} to time: {_time(last)}",
        f"Current printout time: {_time(now)} Print view mode: {mode} Sort order: {order}",
        "",
        columns,
    ]
    if full:
        lines.append(_PARAMETER.format("Name", "Description", "Representation", "Radix", "Value"))
    lines.append("-" * len(columns))
    return _ascii(lines)


def _escaped(text: str) -> str:
    return printable(text).encode("ascii", "backslashreplace").decode()


def _letter(flags: int) -> str:
    """Return the letter for a stage's flags, or a space if there is none."""
    return next((letter for bit, letter in _LETTERS.items() if flags & bit), " ")


def entry(command: Command, full: bool, service_offsets: tuple[int, int]) -> bytes:
    """Write the line of one command, and if `full` those of its parameters. A column that we cannot know is blank."""
    packet = command.packet
    kind, subtype = (packet[offset] if offset < len(packet) else "" for offset in service_offsets)
    flags = "".join(map(_letter, command.flags))
    apid = int.from_bytes(packet[:2]) & APID_BITS
    cells = {
        "name": _escaped(command.name),
        "description": _escaped(command.description),
        "sequence": _escaped(command.sequence),
        "uplink": _time(command.uplink)[2:-4],
        "execution": _time(command.execution)[2:],
        "type": kind,
        "subtype": subtype,
        "process": apid >> 4,
        "counter": int.from_bytes(packet[2:4]) & _COUNTER_BITS,
        "on_board": flags[0],
        "real_time": flags[1:3],
        "playback": flags[3:],
    }
    lines = [" ".join(format(cells.get(name, ""), layout) for _, layout, name in _COLUMNS)]
    if full:
        lines += [_PARAMETER.format(name, "", "", "", value) for name, value in command.parameters]
    return _ascii(lines)
