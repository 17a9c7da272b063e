"""What one file's ingest did."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from dds_server.formats.times import format_time

MAX_REPORTED = 100


@dataclass
class Damage:
    """A range of an input that was rejected. The offset is negative if the damage has no place in the input."""

    offset: int
    length: int
    cause: str

    def __str__(self) -> str:
        return f"offset {self.offset}, {self.length} octets: {self.cause}" if self.offset >= 0 else self.cause


@dataclass
class Report:
    """What one ingest stored, found again, skipped and rejected."""

    name: str
    format: str = ""
    arrival: int | None = None
    """The ingest number, once the ingest is logged."""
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
        """Widen the span of times that were read."""
        self.first = first if self.first is None else min(first, self.first)
        self.last = last if self.last is None else max(last, self.last)

    def warn(self, warning: str) -> None:
        """Add a warning, unless it is there already."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    def columns(self) -> dict[str, Any]:
        """Return the columns of the ingest's row that come from the report."""
        fault = self.fault or None
        if not fault and self.damage:
            fault = str(self.damage[0])
        return {
            "stored": self.stored,
            "duplicates": self.duplicates,
            "rejected_bytes": self.rejected_bytes,
            "quarantine": self.quarantine,
            "first_time": self.first,
            "last_time": self.last,
            "fault": fault,
            "report": json.dumps(self.as_json()),
        }

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {
            "first": _time_as_json(self.first),
            "last": _time_as_json(self.last),
            "damage": [asdict(damage) for damage in self.damage],
        }

    @property
    def readable(self) -> int:
        """Count the records that could be read, whatever became of them."""
        return self.stored + self.duplicates + self.skipped.total()

    def summary(self, dry_run: bool = False) -> str:
        """Put the counts and the span of times into one line."""
        extras = {"rejected octets": self.rejected_bytes, "with no time of their own": self.borrowed_times}
        extras |= {f"{kind} skipped": count for kind, count in self.skipped.items()}
        more = "".join(f", {count} {what}" for what, count in extras.items() if count)
        if self.first is not None and self.last is not None:
            more += f", from {format_time(self.first)} to {format_time(self.last)}"
        stored = "would be stored" if dry_run else "stored"
        return f"{self.stored} {stored}, {self.duplicates} duplicates{more}"


def _time_as_json(time: int | None) -> str | None:
    return None if time is None else format_time(time)
