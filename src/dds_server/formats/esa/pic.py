"""SCOS-2000's pic.dat: where each kind of packet keeps its two identifiers."""

import re
from typing import Any

from dds_server.errors import FormatError
from dds_server.formats.text import COMMENT, parse_integer

_COLUMNS = ("type", "subtype", "P1 offset", "P1 bits", "P2 offset", "P2 bits", "APID")
_ANY_APID = 99999


def parse_pic(text: str) -> list[dict[str, Any]]:
    """
    >>> parse_pic("3\\t25\\t17\\t8\\t\\t\\n")
    [{'type': 3, 'subtype': 25, 'p1': {'offset': 17, 'bits': 8}}]
    """
    rows: list[dict[str, Any]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = COMMENT.split(line)[0].replace('"', "")
        cells = [cell.strip() for cell in re.split("[\t,;]", line)] if re.search("[\t,;]", line) else line.split()
        is_title = not rows and any(cells) and not any(cell[:1].isdigit() for cell in cells)
        if not any(cells) or is_title:
            continue
        if len(cells) < 4 or not all(cells[:2]):
            raise FormatError(f"line {number}: expected {', '.join(_COLUMNS[:4])}")
        values = []
        for name, cell in zip(_COLUMNS, [*cells, "", "", ""], strict=False):
            try:
                values.append(parse_integer(cell) if cell else -1)
            except FormatError as error:
                raise FormatError(f"line {number}, {name}: {error}") from None
        row: dict[str, Any] = {"type": values[0], "subtype": values[1]}
        for name, (offset, bits) in (("p1", values[2:4]), ("p2", values[4:6])):
            if offset >= 0 and bits > 0:
                row[name] = {"offset": offset, "bits": bits}
        if 0 <= values[6] < _ANY_APID:
            row["apid"] = values[6]
        rows.append(row)
    if not rows:
        raise FormatError("the table has no rows")
    return rows
