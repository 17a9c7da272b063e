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

_STALE = 5
"""Seconds after which a node's file is no longer believed."""
_FORGOTTEN = 3600
"""Seconds after which it is deleted."""
_NO_FIGURES = {"fault": None, "rate": 0, "packets": 0, "last_packet": None}


def write(data_dir: Path, figures: dict[str, dict[str, dict[str, Any]]] | None) -> None:
    """Write this node's figures, by kind and name. With None, remove its file."""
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
    """Return, by kind, a row for each link or feed and each node that runs it; and one with no node if none does."""
    reports = _fresh_reports(config.data_dir)
    found: dict[str, list[dict[str, Any]]] = {kind: [] for kind in KINDS}
    for kind in KINDS:
        for name, table in getattr(config.settings, kind).items():
            rows = _rows_of(reports, kind, name)
            if not rows:
                state = "stopped" if table.enabled else "disabled"
                rows = [{"node": None, "state": state, "address": str(table.endpoint)}]
            found[kind] += [{"name": name, "format": table.format} | _NO_FIGURES | row for row in rows]
    return found


def _fresh_reports(data_dir: Path) -> list[dict[str, Any]]:
    reports = []
    for path in sorted((data_dir / FOLDER).glob("*.json")):
        with suppress(OSError, ValueError):
            if abs(time.time() - path.stat().st_mtime) < _STALE:
                reports.append(json.loads(path.read_text()))
    return reports


def _rows_of(reports: list[dict[str, Any]], kind: str, name: str) -> list[dict[str, Any]]:
    """Pick the figures of the nodes that run a link or feed; or, if all stand by, those of the first."""
    rows = [{"node": report["node"]} | report[kind][name] for report in reports if name in report[kind]]
    active = [row for row in rows if row["state"] != "standby"]
    return active or rows[:1]


def described(config: Config) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of `read`, with their times as text."""
    found = read(config)
    for rows in found.values():
        for row in rows:
            row["last_packet"] = moment(row["last_packet"])
    return found


def in_words(found: dict[str, list[dict[str, Any]]], is_served: bool) -> list[str]:
    """List what needs attention. `is_served` says whether any node lives."""
    lines = []
    for kind, rows in found.items():
        for row in rows:
            notes = []
            if row["fault"]:
                notes.append(row["fault"])
            if is_served and row["state"] == "stopped":
                notes.append("no node has the role link")
            if drops := row.get("kernel_drops"):
                notes.append(f"the kernel dropped {drops} datagrams")
            if rejected := row.get("rejected_bytes"):
                notes.append(f"{rejected} octets were rejected, the last as {row['last_rejected']}")
            lines += [f"{kind.removesuffix('s').title()} {row['name']}: {note}." for note in notes]
    return lines
