"""The state of links and feeds. Each node keeps it in a file, so that it needs no database and no write of one."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from dds_server.config.loading import Config
from dds_server.formats.times import moment
from dds_server.service.queue.leases import NODE

FOLDER = "links"
KINDS = ("links", "feeds")

_STALE, _FORGOTTEN = 5, 3600
"""Seconds."""


def write(data_dir: Path, figures: dict[str, dict[str, dict[str, Any]]] | None) -> None:
    """This node's, by kind and name; None when it has none any more."""
    path = data_dir / FOLDER / f"{NODE.replace(':', '-')}.json"
    if figures is None:
        path.unlink(missing_ok=True)
        return
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        for other in path.parent.iterdir():
            if time.time() - other.stat().st_mtime > _FORGOTTEN:
                other.unlink(missing_ok=True)
    draft = path.with_suffix(".TMP")
    draft.write_text(json.dumps({"node": NODE} | figures))
    draft.replace(path)


def read(config: Config) -> dict[str, list[dict[str, Any]]]:
    """A row for each link or feed and each node that runs it; one with no node if none does."""
    reports = []
    for path in sorted((config.data_dir / FOLDER).glob("*.json")):
        with suppress(OSError, ValueError):
            if abs(time.time() - path.stat().st_mtime) < _STALE:
                reports.append(json.loads(path.read_text()))
    found: dict[str, list[dict[str, Any]]] = {kind: [] for kind in KINDS}
    for kind in KINDS:
        for name, table in getattr(config.settings, kind).items():
            rows = [{"node": report["node"]} | report[kind][name] for report in reports if name in report[kind]]
            rows = [row for row in rows if row["state"] != "standby"] or rows[:1]
            idle = {"node": None, "state": "stopped" if table.enabled else "disabled", "address": str(table.endpoint)}
            blank = {"fault": None, "rate": 0, "packets": 0, "last_packet": None}
            found[kind] += [{"name": name, "format": table.format} | blank | row for row in rows or [idle]]
    return found


def described(config: Config) -> dict[str, list[dict[str, Any]]]:
    return {
        kind: [row | {"last_packet": moment(row["last_packet"])} for row in rows] for kind, rows in read(config).items()
    }


def in_words(found: dict[str, list[dict[str, Any]]], is_served: bool) -> list[str]:
    """What needs attention."""
    lines = []
    for kind, rows in found.items():
        for row in rows:
            notes = [row["fault"], is_served and row["state"] == "stopped" and "no node has the role link"]
            if drops := row.get("kernel_drops"):
                notes.append(f"the kernel dropped {drops} datagrams")
            if rejected := row.get("rejected_bytes"):
                notes.append(f"{rejected} octets were rejected, the last as {row['last_rejected']}")
            lines += [f"{kind[:-1].title()} {row['name']}: {note}." for note in notes if note]
    return lines
