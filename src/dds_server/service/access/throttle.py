"""Password checks that slow down for an address that keeps failing."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable

from dds_server.config import passwords

MAX_FAILURES = 10
WINDOW = 60.0
"""Seconds in which an address may fail MAX_FAILURES times for one login, and ten times that for all."""
WRONG = "Wrong name or password."
TOO_MANY = "Too many failed logins; wait a minute."

_MAX_FAILURES_OF_ADDRESS = 10 * MAX_FAILURES
_REMEMBERED = 10_000
"""The failures of so many addresses are kept."""

log = logging.getLogger(__name__)


class Throttle:
    """Checks passwords, and for a while refuses an address that has failed too often."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._failures: OrderedDict[str, list[tuple[float, str]]] = OrderedDict()
        """By address, the time and the login of each failure. The address that failed last is at the end."""

    def _recent(self, address: str) -> list[tuple[float, str]]:
        return [failure for failure in self._failures.get(address, []) if failure[0] > self._clock() - WINDOW]

    def check(self, address: str, login: str, stored: str | None, password: str) -> str | None:
        """Say why a login is refused, or return None. `login` is empty for an unknown name, which may be a password."""
        with self._lock:
            recent = self._recent(address)
        of_this_login = sum(name == login for _, name in recent)
        if len(recent) >= _MAX_FAILURES_OF_ADDRESS or of_this_login >= MAX_FAILURES:
            return TOO_MANY
        if passwords.verify(stored, password):
            return None
        with self._lock:
            self._failures[address] = [*self._recent(address), (self._clock(), login)]
            self._failures.move_to_end(address)
            if len(self._failures) > _REMEMBERED:
                self._failures.popitem(last=False)
        log.warning("failed login for %s from %s", login or "an unknown name", address)
        return WRONG
