"""Why a request is not served. Each dialect gives these reasons its own numbers and texts."""

from enum import StrEnum, auto

from dds_server.errors import DdsError


class Reason(StrEnum):
    """Says why a request is refused. The order of the members matters to `is_in_the_request`."""

    MALFORMED = auto()
    UNKNOWN_SOURCE = auto()
    UNKNOWN_TYPE = auto()
    WRONG_COMBINATION = auto()
    NO_ACCESS = auto()
    BAD_TARGET = auto()
    BAD_START = auto()
    BAD_END = auto()
    START_AFTER_END = auto()
    BAD_SAMPLE_RATE = auto()
    BAD_AMOUNT = auto()
    BAD_QUALIFIER = auto()
    BAD_SPACECRAFT = auto()
    TOO_MANY_PARAMETERS = auto()
    START_TWICE = auto()
    END_TWICE = auto()
    AMOUNT_TWICE = auto()
    LINE_TOO_LONG = auto()
    NO_SOURCE = auto()
    NO_TARGET = auto()
    NOT_SERVED = auto()
    NOT_AUTHENTICATED = auto()
    QUEUE_FULL = auto()
    NO_CATALOGUE = auto()
    NO_DATA = auto()
    TIMEOUT = auto()
    UNAVAILABLE = auto()
    RESOURCES = auto()
    SYSTEM_ERROR = auto()
    QUOTA_EXCEEDED = auto()
    SYSTEM_QUOTA_EXCEEDED = auto()
    DISABLED = auto()

    @property
    def is_in_the_request(self) -> bool:
        """Whether the request itself is at fault. The members up to NOT_AUTHENTICATED are such, but for NO_ACCESS."""
        if self == Reason.NO_ACCESS:
            return False
        members = list(Reason)
        return members.index(self) <= members.index(Reason.NOT_AUTHENTICATED)

    @property
    def is_passing(self) -> bool:
        """Whether the same request may well succeed later."""
        quotas = Reason.QUOTA_EXCEEDED, Reason.SYSTEM_QUOTA_EXCEEDED
        return self in (Reason.TIMEOUT, Reason.UNAVAILABLE, Reason.RESOURCES, Reason.SYSTEM_ERROR, *quotas)


class Refusal(DdsError):
    """Says that a request is not served, and why.

    `detail` is what a person needs in order to mend the request; `field` is where, for a form.
    """

    def __init__(self, reason: Reason, detail: str, field: str = "") -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
        self.field = field
