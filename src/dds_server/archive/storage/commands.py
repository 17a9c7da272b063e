"""Commands as rows of their tables."""

import hashlib
import json
from typing import Any

from dds_server.formats.esa.command import Command

_PLAIN = ("name", "description", "sequence", "uplink", "execution", "packet")


def packet_digest(packet: bytes) -> str:
    return hashlib.sha256(packet).hexdigest()


def command_of(row: Any) -> Command:
    """From `commands` or from `statements`."""
    lists = tuple(json.loads(row.stages)), tuple((name, value) for name, value in json.loads(row.parameters))
    stated = getattr(row, "execution_stated", True)
    return Command(row.name, row.description, row.sequence, row.uplink, row.execution, row.packet, *lists, stated)


def row_of(command: Command, number: int, arrival: int) -> dict[str, Any]:
    lists = {"stages": json.dumps(command.stages), "parameters": json.dumps(command.parameters)}
    keys = {"id": number, "digest": packet_digest(command.packet), "arrival": arrival}
    return {name: getattr(command, name) for name in _PLAIN} | lists | keys
