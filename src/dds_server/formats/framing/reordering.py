"""Putting frames that came a few places late back in order, by the count of their channel."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Generic, TypeVar

WAIT = 0.25
"""Seconds for which a frame waits for a missing one before it."""
PLACES = 16
"""A frame that is further ahead than this waits for nothing."""

T = TypeVar("T")


@dataclass
class _Queue(Generic[T]):
    expected: int | None = None
    count_range: int = 1
    waiting: dict[int, tuple[T, float]] = field(default_factory=dict)
    """By count, each with the moment at which it came."""

    def give(self, count: int, item: T) -> list[T]:
        """This one, and those that have waited for it."""
        given = [item]
        self.expected = (count + 1) % self.count_range
        while self.expected in self.waiting:
            given.append(self.waiting.pop(self.expected)[0])
            self.expected = (self.expected + 1) % self.count_range
        return given

    def ahead(self, count: int) -> int:
        return 0 if self.expected is None else (count - self.expected) % self.count_range

    def give_up_a_gap(self) -> list[T]:
        first = min(self.waiting, key=self.ahead)
        return self.give(first, self.waiting.pop(first)[0])


class Reorderer(Generic[T]):
    def __init__(self) -> None:
        self._queues: dict[int, _Queue[T]] = defaultdict(_Queue)

    def take(self, item: T, channel: int, count: int, count_range: int, now: float) -> list[T]:
        """Returns the frames that are now in order."""
        queue, given = self._queues[channel], []
        queue.count_range = count_range
        # A repeat, a restart or a frame that is too late is for the reassembler to judge.
        while queue.waiting and (queue.ahead(count) > PLACES or count in queue.waiting):
            given += queue.give_up_a_gap()
        if 0 < queue.ahead(count) <= min(PLACES, count_range // 4):
            queue.waiting[count] = item, now
            return given
        return given + queue.give(count, item)

    def overdue(self, now: float) -> list[T]:
        """Give up the gaps for which frames have waited long enough."""
        given = []
        for queue in self._queues.values():
            while any(since + WAIT <= now for _, since in queue.waiting.values()):
                given += queue.give_up_a_gap()
        return given
