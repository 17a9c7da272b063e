"""How often a link may search for its frames. A search is slow, and a receiver that is out of lock gives noise."""

from collections.abc import Callable

_AT_ONCE = 8
_PAUSE = 2.0
"""Seconds."""


class Pace:
    """Allows a few searches at once, and then one after each pause."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._paid_until = clock()

    def allows(self) -> bool:
        """Say whether a search may be made now, and count it if so."""
        now = self._clock()
        if self._paid_until > now + (_AT_ONCE - 1) * _PAUSE:
            return False
        self._paid_until = max(self._paid_until, now) + _PAUSE
        return True
