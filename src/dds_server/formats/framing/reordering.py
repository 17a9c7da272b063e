"""Putting frames that came a few places late back in order, by the count of their channel."""

from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

WAIT = 0.25
"""Seconds for which a frame waits for a missing one before it."""
PLACES = 16
"""A frame that is further ahead than this waits for nothing."""

_COPIED_WITHIN = 2.0
"""Seconds within which an equal frame is taken for a copy."""

T = TypeVar("T")


@dataclass
class _Queue(Generic[T]):
    """The frames of one channel that wait for an earlier one."""

    expected: int | None = None
    count_range: int = 1
    waiting: dict[int, tuple[T, float]] = field(default_factory=dict)
    """The frames by their count, each with the moment at which it came."""

    def give(self, count: int, item: T) -> list[T]:
        """Return this frame and those that have waited for it, and expect the next."""
        given = [item]
        self.expected = (count + 1) % self.count_range
        while self.expected in self.waiting:
            given.append(self.waiting.pop(self.expected)[0])
            self.expected = (self.expected + 1) % self.count_range
        return given

    def ahead(self, count: int) -> int:
        """Return how far a count is ahead of the expected one."""
        return 0 if self.expected is None else (count - self.expected) % self.count_range

    def give_up_a_gap(self) -> list[T]:
        """Stop waiting for the first missing frames, and return those that follow them."""
        first = min(self.waiting, key=self.ahead)
        return self.give(first, self.waiting.pop(first)[0])


class Copies:
    """Knows a frame that comes again a few places later, as over a second path. It would break its channel's count."""

    def __init__(self) -> None:
        self._recent: dict[int, deque[tuple[int, Hashable, float]]] = defaultdict(lambda: deque(maxlen=2 * PLACES))

    def has_come(self, frame: Hashable, channel: int, count: int, now: float) -> bool:
        """Say whether this frame came a moment ago. Where the count stands still, equal frames need be no copies."""
        recent = self._recent[channel]
        is_copy = any(
            old_count == count and old == frame and now - came < _COPIED_WITHIN for old_count, old, came in recent
        )
        if is_copy and any(old_count != count for old_count, _, _ in recent):
            return True
        recent.append((count, frame, now))
        return False


class Reorderer(Generic[T]):
    """Holds back the frames that come early, in each channel, until those before them have come."""

    def __init__(self) -> None:
        self._queues: dict[int, _Queue[T]] = defaultdict(_Queue)

    def take(self, item: T, channel: int, count: int, count_range: int, now: float) -> list[T]:
        """Take one frame, and return those that are now in order."""
        queue = self._queues[channel]
        queue.count_range = count_range
        given = []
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
