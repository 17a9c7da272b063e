"""SCOS-2000's pic.dat: where each kind of packet keeps its two identifiers."""

import re
from typing import Any

from dds_server.errors import FormatError
from dds_server.formats.text import COMMENT, parse_integer

_COLUMNS = ("type", "subtype", "P1 offset", "P1 bits", "P2 offset", "P2 bits", "APID")
_EMPTY = -1
_ANY_APID = 99999


def parse_pic(text: str) -> list[dict[str, Any]]:
    """Read the table into rows as a mission's profile has them.

    >>> parse_pic("3\\t25\\t17\\t8\\t\\t\\n")
    [{'type': 3, 'subtype': 25, 'p1': {'offset': 17, 'bits': 8}}]
    """
    rows: list[dict[str, Any]] = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(line)
        is_title = not rows and not any(cell[:1].isdigit() for cell in cells)
        if any(cells) and not is_title:
            rows.append(_row(cells, number))
    if not rows:
        raise FormatError("the table has no rows")
    return rows


def _cells(line: str) -> list[str]:
    """Split a line at tabs, commas or semicolons, or at spaces if it has none of those."""
    line = COMMENT.split(line)[0].replace('"', "")
    if re.search("[\t,;]", line):
        return [cell.strip() for cell in re.split("[\t,;]", line)]
    return line.split()


def _row(cells: list[str], number: int) -> dict[str, Any]:
    if len(cells) < 4 or not all(cells[:2]):
        raise FormatError(f"line {number}: expected {', '.join(_COLUMNS[:4])}")
    values = []
    for name, cell in zip(_COLUMNS, [*cells, "", "", ""], strict=False):
        try:
            values.append(parse_integer(cell) if cell else _EMPTY)
        except FormatError as error:
            raise FormatError(f"line {number}, {name}: {error}") from None
    kind, subtype, p1_offset, p1_bits, p2_offset, p2_bits, apid = values
    row: dict[str, Any] = {"type": kind, "subtype": subtype}
    if p1_offset >= 0 and p1_bits > 0:
        row["p1"] = {"offset": p1_offset, "bits": p1_bits}
    if p2_offset >= 0 and p2_bits > 0:
        row["p2"] = {"offset": p2_offset, "bits": p2_bits}
    if 0 <= apid < _ANY_APID:
        row["apid"] = apid
    return row
