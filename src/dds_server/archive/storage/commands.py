"""Commands as rows of their table."""

import json
from typing import Any

from dds_server.formats.esa.command import Command


def command_of(row: Any) -> Command:
    lists = tuple(json.loads(row.stages)), tuple((name, value) for name, value in json.loads(row.parameters))
    return Command(row.name, row.description, row.sequence, row.uplink, row.execution, row.packet, *lists)
