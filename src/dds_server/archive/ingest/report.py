"""What one file's ingest did."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from dds_server.formats.times import format_time

MAX_REPORTED = 100

_TIMES = ("first", "last")


@dataclass
class Damage:
    offset: int
    length: int
    cause: str

    def __str__(self) -> str:
        return f"offset {self.offset}, {self.length} octets: {self.cause}" if self.offset >= 0 else self.cause


@dataclass
class Report:
    name: str
    format: str = ""
    arrival: int | None = None
    stored: int = 0
    duplicates: int = 0
    rejected_bytes: int = 0
    borrowed_times: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    damage: list[Damage] = field(default_factory=list)
    """The first MAX_REPORTED; the listing in quarantine has them all."""
    quarantine: str | None = None
    fault: str | None = None
    """Why nothing at all was stored."""
    first: int | None = None
    last: int | None = None
    """The earliest and the latest time that was read, whether it was stored or a duplicate."""
    warnings: list[str] = field(default_factory=list)
    forced: bool = False
    """Whether it would have been refused without --force."""
    channels: list[dict[str, int]] = field(default_factory=list)
    """For transfer frames, what came on each virtual channel."""

    def saw(self, first: int, last: int) -> None:
        self.first = first if self.first is None else min(first, self.first)
        self.last = last if self.last is None else max(last, self.last)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def columns(self) -> dict[str, Any]:
        """For the ingest's row."""
        counts = {name: getattr(self, name) for name in ("stored", "duplicates", "rejected_bytes", "quarantine")}
        fault = self.fault or (str(self.damage[0]) if self.damage else None)
        times = {"first_time": self.first, "last_time": self.last}
        return counts | times | {"fault": fault, "report": json.dumps(self.as_json())}

    def as_json(self) -> dict[str, Any]:
        times = {
            name: None if time is None else format_time(time) for name, time in vars(self).items() if name in _TIMES
        }
        return vars(self) | times | {"damage": [asdict(damage) for damage in self.damage]}

    @property
    def readable(self) -> int:
        return self.stored + self.duplicates + self.skipped.total()

    def summary(self, dry_run: bool = False) -> str:
        extras = {"rejected octets": self.rejected_bytes, "with no time of their own": self.borrowed_times}
        extras |= {f"{kind} skipped": count for kind, count in self.skipped.items()}
        more = "".join(f", {count} {what}" for what, count in extras.items() if count)
        if self.first is not None and self.last is not None:
            more += f", from {format_time(self.first)} to {format_time(self.last)}"
        return f"{self.stored} {'would be stored' if dry_run else 'stored'}, {self.duplicates} duplicates{more}"
