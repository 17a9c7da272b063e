"""A request's row in the log."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any

from dds_server.dialects import dialect
from dds_server.formats.text import printable
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request


class State(StrEnum):
    """How far a request has come."""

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

# The states of a receipt. Any other value says what happened instead.
AWAITED = "awaited"
ACCEPTED = "accepted"

# Two origins: a request that is posted for the queue, and one that is answered on its own connection.
HTTP = "http"
STREAM = "stream"

_LONGEST_DETAIL = 2000


@dataclass(frozen=True)
class Ticket:
    """A request's entry in the log, as it was when it was read."""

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
        """Make a ticket of a row of the table `requests`."""
        columns = row._asdict()
        del columns["once"], columns["lease_until"], columns["place"]
        reason = columns.pop("reason")
        detail = columns.pop("detail")
        columns["refusal"] = Refusal(Reason(reason), detail) if reason else None
        columns["request"] = Request.from_json(columns["request"])
        columns["state"] = State(columns["state"])
        columns["notes"] = _lines(columns["notes"])
        columns["files"] = _lines(columns["files"])
        return cls(**columns)

    @property
    def error_number(self) -> int | None:
        """The number that the request's dialect gives its refusal, if it was answered with one."""
        if self.refusal is None or self.refusal.reason == Reason.NOT_AUTHENTICATED:
            return None
        return dialect(self.request.dialect).error(self.refusal.reason)[0]


def _lines(text: str | None) -> tuple[str, ...]:
    return tuple(line for line in (text or "").split("\n") if line)


def refusal_columns(refusal: Refusal | None) -> dict[str, Any]:
    """Return the values that record a refusal, or the lack of one, in the table `requests`."""
    if refusal is None:
        return {"reason": None, "detail": None}
    return {"reason": refusal.reason.value, "detail": printable(refusal.detail)[:_LONGEST_DETAIL]}
