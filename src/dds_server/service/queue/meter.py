"""Charging a flow whose size is not known beforehand."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dds_server.archive.storage.store import Clock
from dds_server.config.loading import Config
from dds_server.db.database import Database
from dds_server.formats.columns import Integers
from dds_server.service.queue.quota import Allowance, add_to_charge, allowance


class Meter:
    """Counts a flow's octets in memory, against the quota that was left when it last charged.

    `key` names its row in the table of charges.
    """

    def __init__(self, database: Database, clock: Clock, account: str, key: int) -> None:
        self._database = database
        self._clock = clock
        self._account = account
        self._key = key
        self._lock = threading.Lock()
        self.left = Allowance(0, 0, 0, 0)
        self.uncharged = 0
        self.total = 0
        self.count = 0

    def _add(self, size: int, items: int) -> None:
        self.uncharged += size
        self.total += size
        self.count += items

    def take(self, sizes: Integers) -> int:
        """Count as many of these records as the quota has room for, and return their number."""
        with self._lock:
            ends = np.cumsum(sizes, dtype=np.int64)
            count = int(np.searchsorted(ends, self.left.remaining - self.uncharged, "right"))
            if count:
                self._add(int(ends[count - 1]), count)
            return count

    def take_whole(self, size: int, items: int) -> None:
        """Count octets that cannot be divided. Raises the Refusal if the quota has no room for them."""
        with self._lock:
            self.require(size)
            self._add(size, items)

    def require(self, size: int) -> None:
        """Raise the Refusal if the quota has no room for so many octets more."""
        left = self.left
        replace(left, used=left.used + self.uncharged, system_used=left.system_used + self.uncharged).require(size)

    def give_back(self, sizes: Integers) -> None:
        """Stop counting records that were taken, and could not be sent."""
        with self._lock:
            self._add(-int(sizes.sum()), -len(sizes))

    def charge(self, config: Config) -> None:
        """Charge what it has counted, and learn what is left."""
        if self.uncharged:
            with self.charging(config):
                return
        with self._database.read() as connection:
            self.left = allowance(connection, config, self._account, self._clock())

    @contextmanager
    def charging(self, config: Config) -> Iterator[None]:
        """Learn what is left, let the block count against that, and charge all that is counted.

        It is one transaction, so nobody else can spend the same octets in between.
        """
        with self._database.write() as connection:
            now = self._clock()  # only now, since midnight may pass during the wait
            self.left = allowance(connection, config, self._account, now)
            yield
            size = self.uncharged
            add_to_charge(connection, self._account, self._key, size, now)
            left = allowance(connection, config, self._account, now)
        with self._lock:
            self.left = left
            self.uncharged -= size
