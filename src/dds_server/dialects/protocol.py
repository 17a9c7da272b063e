"""What the core asks of a dialect."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dds_server import __version__
from dds_server.config.loading import Config
from dds_server.config.profile import Profile
from dds_server.config.settings import Account
from dds_server.model.filters import Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request, Submission
from dds_server.model.result import Entry, ResponseFile, Result

HARDWARE = platform.machine()
OPERATING_SYSTEM = platform.system()
SOFTWARE = f"dds-server {__version__}"


@dataclass(frozen=True)
class Context:
    """Who a response is for, and when it is made."""

    profile: Profile
    account_name: str
    account: Account
    now: int
    request_id: int = 0
    undeliverable: bool = False
    """Whether its own place is out of reach, so that an error goes to the default target instead."""


class Dialect(Protocol):
    """A mission's way to word requests and responses.

    One that takes no requests of its own, as EDOS does not, needs only the methods from `error` on.
    """

    def prepare(self) -> None:
        """Load what is slow to load, so that the first request does not wait for it."""

    def is_request(self, filename: str) -> bool:
        """Say whether a file of this name in a drop-box is ours."""

    def is_complete(self, data: bytes) -> bool:
        """Say whether the text itself shows that nothing is missing from its end."""

    def parse(self, data: bytes, filename: str, config: Config, account: str | None, now: int) -> list[Submission]:
        """Read a file's requests.

        Bad input gives a refusal, and never raises. `account` is the one that the login names, if it names one.
        """

    def write(self, request: Request, account_name: str, account: Account, now: int) -> tuple[str, bytes]:
        """Return the name and text of a drop-box file that asks for the same. May raise a Refusal."""

    def error(self, reason: Reason) -> tuple[int, str]:
        """Return the number and the text of the error for a reason."""

    def keyword(self, field: Field) -> str:
        """Return what its requests call a filter's field."""

    def catalogue(self, entries: Sequence[Entry], profile: Profile) -> bytes:
        """Write the data of a response to a request for a catalogue."""

    def respond(self, request: Request, result: Result, context: Context) -> list[ResponseFile]:
        """Return the files to deliver, in order. May raise a Refusal."""

    def refuse(self, request: Request, refusal: Refusal, context: Context) -> list[ResponseFile]:
        """Return the files that tell the team of an error."""


def error_message(dialect: Dialect, profile: Profile, reason: Reason) -> str:
    return error_line(profile, *dialect.error(reason))


def error_line(profile: Profile, number: int, text: str) -> str:
    return f"{profile.name} DDS ERROR-{number:02d}: {text}"
