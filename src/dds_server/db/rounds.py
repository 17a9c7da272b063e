"""Small changes from many threads, made in one transaction, so that they share its cost and its wait for the disk."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Generic, TypeVar

from sqlalchemy import Connection

from dds_server.baton import BATON

T = TypeVar("T")


class Change(Generic[T]):
    """A function of the database that waits for a round, and then its outcome.

    If the round is rolled back, the function runs again. So it must have no effect outside the database.
    """

    def __init__(self, make: Callable[[Connection], T]) -> None:
        self.make = make
        self.is_over = False
        self.value: T
        self.fault: BaseException | None = None


class Rounds:
    """Makes the changes of many threads in shared transactions.

    Whoever first needs an outcome makes all the changes that wait, in their order. Each has the outcome that it would
    have had in a transaction of its own, and learns it only after the commit.
    """

    def __init__(self, transaction: Callable[[], AbstractContextManager[Connection]]) -> None:
        self._transaction = transaction
        self._waiting: deque[Change[Any]] = deque()
        self._leading = threading.Lock()

    def make(self, make: Callable[[Connection], T]) -> T:
        """Submit a change, and wait for its outcome."""
        return self.outcome(self.submit(make))

    def submit(self, make: Callable[[Connection], T]) -> Change[T]:
        """Put a change in the queue. It is made when someone next waits for an outcome."""
        change = Change(make)
        self._waiting.append(change)
        return change

    def outcome(self, change: Change[T]) -> T:
        """Wait for the commit. Return what the change returned, or raise what it or the commit raised."""
        if not change.is_over:  # else it would wait for a later round, which may be slow
            with self._leading:
                if not change.is_over:
                    self._lead()
        if change.fault:
            raise change.fault
        return change.value

    def _lead(self) -> None:
        """Make all waiting changes in one transaction. If one of them fails, make each in a transaction of its own."""
        changes: list[Change[Any]] = []
        try:
            with ExitStack() as transaction, BATON.held():  # the baton is passed on before the commit
                changes = [self._waiting.popleft() for _ in range(len(self._waiting))]
                connection = transaction.enter_context(self._transaction())
                _make_all(changes, connection)
        except _OneFailedError:
            for change in changes:
                self._make_alone(change)
        except BaseException as fault:
            if not changes:
                raise
            for change in changes:
                change.fault = fault
        for change in changes:
            change.is_over = True

    def _make_alone(self, change: Change[Any]) -> None:
        try:
            with self._transaction() as connection:
                change.value = change.make(connection)
        except BaseException as fault:
            change.fault = fault


class _OneFailedError(Exception):
    """A change has raised, and must not take the others of its round with it."""


def _make_all(changes: list[Change[Any]], connection: Connection) -> None:
    try:
        for change in changes:
            change.value = change.make(connection)
    except Exception:
        if len(changes) > 1:
            raise _OneFailedError from None
        raise
