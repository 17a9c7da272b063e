"""What is remembered of a source's earlier packets, to judge its later ones. A link saves it with each fold."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dds_server.archive.ingest.keeping.copies import Copy, Match

ALL_APIDS = -1
"""Names the run of a whole source, beside those of its APIDs."""

_TAKEN_EXACTLY = 256
"""So many of the latest matched packets are known one by one."""


class Witness(NamedTuple):
    """One of the different packets in a row that the archive all has: its number, its content and its copy's place."""

    at: int
    content: int
    source: str
    number: int


@dataclass
class Taken:
    """The stored packets that have been matched. Each stands for one incoming packet, so that no run gets shorter.

    The latest are known one by one. Of the others, only the span in each source and APID is; all within it count.
    """

    latest: dict[tuple[str, int], int] = field(default_factory=dict)
    """The APID by source and number."""
    spans: dict[tuple[str, int], tuple[int, int]] = field(default_factory=dict)
    """By source and APID, the first and last number of the matched packets that have left `latest`."""

    def add(self, copy: Copy, apid: int) -> None:
        self.latest[copy.source, copy.number] = apid
        if len(self.latest) > _TAKEN_EXACTLY:
            source, number = next(iter(self.latest))
            its_apid = self.latest.pop((source, number))
            key = (source, its_apid)
            first, last = self.spans.get(key, (number, number))
            self.spans[key] = min(first, number), max(last, number)

    def has(self, copy: Copy, apid: int) -> bool:
        if (copy.source, copy.number) in self.latest:
            return True
        span = self.spans.get((copy.source, apid))
        return span is not None and span[0] <= copy.number <= span[1]


@dataclass
class Trail:
    """All that earlier packets of a source mean for judging later ones."""

    last: Match | None = None
    """The latest duplicate."""
    anchor: Match | None = None
    """The latest duplicate that has a time of its own."""
    taken: Taken = field(default_factory=Taken)
    runs: dict[int, list[Witness]] = field(default_factory=dict)
    """By APID, and for ALL_APIDS: the last witnesses since a packet that the archive lacks."""
    start: int | None = None
    """The time of the first packet that had no on-board time to borrow."""
    lacked: int = -1
    """The number of the latest packet that the archive lacks."""

    def as_json(self) -> dict[str, Any]:
        return {
            "last": self.last,
            "anchor": self.anchor,
            "taken": list(self.taken.latest.items()),
            "spans": list(self.taken.spans.items()),
            "runs": list(self.runs.items()),
            "start": self.start,
            "lacked": self.lacked,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Trail":
        last = Match(*saved["last"]) if saved["last"] else None
        anchor = Match(*saved["anchor"]) if saved["anchor"] else None
        latest = {(source, number): apid for (source, number), apid in saved["taken"]}
        spans = {(source, apid): (low, high) for (source, apid), (low, high) in saved["spans"]}
        runs = {apid: [Witness(*one) for one in run] for apid, run in saved["runs"]}
        return cls(last, anchor, Taken(latest, spans), runs, saved["start"], saved.get("lacked", -1))
