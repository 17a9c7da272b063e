"""A request's row in the log."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any

from dds_server.dialects import dialect
from dds_server.formats.text import printable
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request


class State(StrEnum):
    QUEUED = auto()
    RUNNING = auto()
    RETRYING = auto()
    DELIVERED = auto()
    """The data is at the target, or waits for its download."""
    ERROR = auto()
    """Answered with a numbered error."""
    REJECTED = auto()
    """Not answered, because there is nobody to trust or nowhere to send it."""
    FAILED = auto()
    """The target could not be reached. The operator can retry it."""
    CANCELLED = auto()


OUTSTANDING = (State.QUEUED, State.RUNNING, State.RETRYING)
AWAITED, ACCEPTED = "awaited", "accepted"
"""Of a receipt; any other value says what happened instead."""
HTTP, STREAM = "http", "stream"
"""Origins: a request posted for the queue, and one that is answered on its own connection."""


@dataclass(frozen=True)
class Ticket:
    id: int
    account: str | None
    origin: str
    request: Request
    state: State
    lane: str
    """Requests in one lane are served one at a time."""
    refusal: Refusal | None
    submitted_at: int
    due_at: int
    deadline: int
    started_at: int | None
    finished_at: int | None
    attempts: int
    failures: int
    size: int | None
    count: int | None
    notes: tuple[str, ...]
    files: tuple[str, ...]
    schedule: str | None
    receipt: str | None
    receipt_due: int | None
    seen_arrival: int | None
    apids: str | None
    polls: int | None
    brief_notes: str | None

    @classmethod
    def of(cls, row: Any) -> "Ticket":
        columns = dict(row._mapping)
        reason, detail = columns.pop("reason"), columns.pop("detail")
        del columns["once"], columns["lease_until"], columns["place"]
        lists: dict[str, Any] = {
            name: tuple(filter(None, (columns[name] or "").split("\n"))) for name in ("notes", "files")
        }
        parsed: dict[str, Any] = {"request": Request.from_json(columns["request"]), "state": State(columns["state"])}
        return cls(**(columns | lists | parsed), refusal=Refusal(Reason(reason), detail) if reason else None)

    @property
    def error_number(self) -> int | None:
        if self.refusal is None or self.refusal.reason == Reason.NOT_AUTHENTICATED:
            return None
        return dialect(self.request.dialect).error(self.refusal.reason)[0]


def refusal_columns(refusal: Refusal | None) -> dict[str, Any]:
    if refusal is None:
        return {"reason": None, "detail": None}
    return {"reason": refusal.reason.value, "detail": printable(refusal.detail)[:2000]}
