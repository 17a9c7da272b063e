"""The command history for people to read (ESA RO-ESC-IF-5003, 7.7.3). The standard fixes no layout."""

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
_PARAMETER = "    {:<12} {:<24} {:<14} {:<5} {}"
"""7.7.3.3: name, description, representation, radix, value."""


def _time(time: int) -> str:
    return f"{to_datetime(time):%Y.%j.%H.%M.%S.%f}"[:-3]


def _ascii(lines: list[str]) -> bytes:
    return "".join(f"{printable(line)}\n" for line in lines).encode("ascii", "backslashreplace")


def heading(first: int, last: int, now: int, full: bool, by_uplink: bool) -> bytes:
    columns = " ".join(format(title, layout) for title, layout, _ in _COLUMNS)
    mode, order = "FULL" if full else "BRIEF", "RELEASE" if by_uplink else "EXECUTION"
    return _ascii(
        [
            f"Command history printout from time: {_time(first)} to time: {_time(last)}",
            f"Current printout time: {_time(now)} Print view mode: {mode} Sort order: {order}",
            "",
            columns,
            *[_PARAMETER.format("Name", "Description", "Representation", "Radix", "Value")] * full,
            "-" * len(columns),
        ]
    )


def _escaped(text: str) -> str:
    return printable(text).encode("ascii", "backslashreplace").decode()


def entry(command: Command, full: bool, service_offsets: tuple[int, int]) -> bytes:
    """A column that we cannot know is blank."""
    packet = command.packet
    kind, subtype = (packet[offset] if offset < len(packet) else "" for offset in service_offsets)
    flags = "".join(next((mark for bit, mark in _LETTERS.items() if flag & bit), " ") for flag in command.flags)
    cells = {name: _escaped(getattr(command, name)) for name in ("name", "description", "sequence")} | {
        "uplink": _time(command.uplink)[2:-4],
        "execution": _time(command.execution)[2:],
        "type": kind,
        "subtype": subtype,
        "process": (int.from_bytes(packet[:2]) & 0x7FF) >> 4,
        "counter": int.from_bytes(packet[2:4]) & 0x7FF,
        "on_board": flags[0],
        "real_time": flags[1:3],
        "playback": flags[3:],
    }
    lines = [" ".join(format(cells.get(name, ""), layout) for _, layout, name in _COLUMNS)]
    return _ascii(lines + [_PARAMETER.format(name, "", "", "", value) for name, value in command.parameters if full])
