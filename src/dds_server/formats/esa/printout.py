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
_LINE = "{:<8} {:<40} {:<8} {:<15} {:<19} {:>3} {:>3} {:>3} {:>4} {:1} {:<3} {:<3}"


def _time(time: int) -> str:
    return f"{to_datetime(time):%Y.%j.%H.%M.%S.%f}"[:-3]


def _ascii(lines: list[str]) -> bytes:
    return "".join(f"{printable(line)}\n" for line in lines).encode("ascii", "backslashreplace")


def heading(first: int, last: int, now: int, full: bool, by_uplink: bool) -> bytes:
    titles = "Name", "Description", "Sequence", "Release Time", "Execution Time", "ST", "SST", "PID", "SSC"
    columns = _LINE.format(*titles, "O", "AC0", "AC1")
    mode, order = "FULL" if full else "BRIEF", "RELEASE" if by_uplink else "EXECUTION"
    return _ascii(
        [
            f"Command history printout from time: {_time(first)} to time: {_time(last)}",
            f"Current printout time: {_time(now)} Print view mode: {mode} Sort order: {order}",
            "",
            columns,
            "-" * len(columns),
        ]
    )


def entry(command: Command, full: bool, service_offsets: tuple[int, int]) -> bytes:
    packet = command.packet
    service = (packet[offset] if offset < len(packet) else "" for offset in service_offsets)
    process, counter = (int.from_bytes(packet[:2]) & 0x7FF) >> 4, int.from_bytes(packet[2:4]) & 0x7FF
    flags = "".join(next((mark for bit, mark in _LETTERS.items() if flag & bit), " ") for flag in command.flags)
    names = command.name, command.description, command.sequence
    times = _time(command.uplink)[2:-4], _time(command.execution)[2:]
    lines = [_LINE.format(*names, *times, *service, process, counter, flags[0], flags[1:3], flags[3:])]
    return _ascii(lines + [f"    {name:<12} {value}" for name, value in command.parameters if full])
