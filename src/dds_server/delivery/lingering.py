"""Connections that stay open for a moment after a delivery, since the next one often goes to the same target."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from dds_server.config.settings import Target
from dds_server.delivery.transport import Transport

LINGER = 1.0
"""Seconds."""
LONGEST_USE = 60.0
"""Seconds. After them the login is made again, so a password or host key that was withdrawn stops working."""
LOGOUT_NOTICED = 1.0
"""Seconds for which a host may still count a connection that we have closed."""


@dataclass(eq=False)
class Session:
    """A transport, with what it was opened for."""

    target: Target
    timeout: float
    transport: Transport
    opened_at: float = field(default_factory=time.monotonic)

    def close(self) -> None:
        with suppress(*self.transport.faults):
            self.transport.close()


class Lingering:
    """The sessions that no delivery is using. Whoever keeps them here calls `close_idle` now and then."""

    def __init__(self, linger: float = LINGER) -> None:
        self._linger = linger
        self._lock = threading.Lock()
        self._until: dict[Session, float] = {}
        self._last_logouts: dict[str, float] = {}

    def keep(self, session: Session) -> None:
        """Keep a session for the next delivery, unless it has been in use for too long."""
        now = time.monotonic()
        if now > session.opened_at + LONGEST_USE:
            self._log_out(session)
            return
        with self._lock:
            self._until[session] = now + self._linger

    def take(self, target: Target, timeout: float) -> Session | None:
        """Return a session that still answers, and is back in its login's folder.

        If there is none, the others to that host are closed, since it may limit how many we have.
        """
        if session := self._take_one(target, timeout):
            with suppress(*session.transport.faults):
                session.transport.rewind()
                return session
            self._log_out(session)
        self._close(lambda session, _: session.target.host == target.host)
        return None

    def _take_one(self, target: Target, timeout: float) -> Session | None:
        with self._lock:
            for session in reversed(self._until):
                if (session.target, session.timeout) == (target, timeout):
                    del self._until[session]
                    return session
        return None

    def wait_for_logout(self, host: str) -> bool:
        """Wait while the host may still count a session that was closed here. Returns whether there was one."""
        if host not in self._last_logouts:
            return False
        left = self._last_logouts[host] + LOGOUT_NOTICED - time.monotonic()
        time.sleep(max(left, 0))
        return left > 0

    def close_idle(self) -> None:
        now = time.monotonic()
        self._close(lambda _, until: until <= now)

    def close_all(self) -> None:
        self._close(lambda *_: True)

    def _close(self, is_over: Callable[[Session, float], bool]) -> None:
        with self._lock:
            over = [session for session, until in self._until.items() if is_over(session, until)]
            for session in over:
                del self._until[session]
        for session in over:
            self._log_out(session)

    def _log_out(self, session: Session) -> None:
        self._last_logouts[session.target.host] = time.monotonic()
        session.close()
