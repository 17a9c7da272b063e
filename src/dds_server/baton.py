"""Short pieces of computing run one after another, so that their threads do not fight over the interpreter.

Python lets go of its lock at each system call and each step of SQLite. If another thread wants it then, both pay for a
switch, and a small request has hundreds of such points. A thread that waits for the baton does not want that lock.

The baton protects no data. Whoever has had it for LONGEST_HOLD is no longer waited for, so a long job delays those
behind it by that much at most.
"""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

LONGEST_HOLD = 0.03
"""Seconds for which the thread that has the baton is waited for."""


class _Runner:
    """A thread that has the baton or waits for it. `called` is released when it gets the baton."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.called = threading.Lock()
        self.called.acquire()


class Baton:
    """Lets one thread compute at a time, in the order of asking. A thread that has the baton may ask again."""

    def __init__(self, longest_hold: float = LONGEST_HOLD) -> None:
        self._longest_hold = longest_hold
        self._lock = threading.Lock()
        self._line: deque[_Runner] = deque()
        """The threads in the order of asking. The first has the baton."""
        self._hold_ends = 0.0

    @contextmanager
    def held(self) -> Iterator[None]:
        """Wait for the baton, and hold it for the length of the block."""
        runner = _Runner()
        try:
            if self._line_up(runner):
                self._wait(runner)
            yield
        finally:
            with self._lock:
                self._leave(runner)

    def _line_up(self, runner: _Runner) -> bool:
        """Put a runner at the end of the line. Return False instead if its thread already has the baton."""
        with self._lock:
            if self._line and self._line[0].thread == runner.thread:
                return False
            self._line.append(runner)
            if len(self._line) == 1:
                self._call_first()
            return True

    def _wait(self, runner: _Runner) -> None:
        """Wait until this runner is called. Meanwhile, send away each holder whose time is up."""
        while not runner.called.acquire(timeout=max(self._hold_ends - time.monotonic(), 0)):
            with self._lock:
                if self._line and self._hold_ends <= time.monotonic():
                    self._leave(self._line[0])

    def _leave(self, runner: _Runner) -> None:
        """Take a runner out of the line, if it is still there, and pass the baton on if it had it."""
        if runner not in self._line:
            return
        has_baton = runner is self._line[0]
        self._line.remove(runner)
        if has_baton and self._line:
            self._call_first()

    def _call_first(self) -> None:
        self._hold_ends = time.monotonic() + self._longest_hold
        self._line[0].called.release()


BATON = Baton()
"""One baton serves the whole process, since that has one interpreter."""
