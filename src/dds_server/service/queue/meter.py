"""Charging a flow whose size is not known beforehand."""

import threading
from dataclasses import replace

import numpy as np
from sqlalchemy import delete, insert, select

from dds_server.archive.storage.store import Clock
from dds_server.config.loading import Config
from dds_server.db.database import Database
from dds_server.db.tables import charges
from dds_server.formats.columns import Integers
from dds_server.formats.times import DAY
from dds_server.service.queue.quota import Allowance, allowance


class Meter:
    """Counts in memory, against what was left when it last charged. `key` is its row in the ledger."""

    def __init__(self, database: Database, clock: Clock, account: str, key: int) -> None:
        self._database = database
        self._clock = clock
        self._account = account
        self._key = key
        self._lock = threading.Lock()
        self.left = Allowance(0, 0, 0, 0)
        self.uncharged = self.total = self.count = 0

    def take(self, sizes: Integers) -> int:
        """How many of these records the quota has room for. They are counted."""
        with self._lock:
            ends = np.cumsum(sizes, dtype=np.int64)
            count = int(np.searchsorted(ends, self.left.remaining - self.uncharged, "right"))
            size = int(ends[count - 1]) if count else 0
            self.uncharged, self.total, self.count = self.uncharged + size, self.total + size, self.count + count
            return count

    def take_whole(self, size: int, items: int) -> None:
        """Count octets that cannot be divided. Raises the Refusal if the quota has no room for them."""
        with self._lock:
            self.require(size)
            self.uncharged += size
            self.total += size
            self.count += items

    def require(self, size: int) -> None:
        """Raise the Refusal if the quota has no room for so many octets more."""
        left = self.left
        replace(left, used=left.used + self.uncharged, system_used=left.system_used + self.uncharged).require(size)

    def give_back(self, sizes: Integers) -> None:
        """Of records that were taken, and could not be sent."""
        with self._lock:
            size = int(sizes.sum())
            self.uncharged, self.total, self.count = self.uncharged - size, self.total - size, self.count - len(sizes)

    def charge(self, config: Config) -> None:
        """Write what it has counted to the ledger, and learn what is left."""
        size, now, this = self.uncharged, self._clock(), charges.c.request == self._key
        with self._database.write() if size else self._database.read() as connection:
            if size:
                earlier = connection.scalar(select(charges.c.size).where(this, charges.c.day == now // DAY)) or 0
                charged = max(earlier + size, 0)  # what is given back may have been charged before midnight
                connection.execute(delete(charges).where(this))
                row = {"request": self._key, "account": self._account, "day": now // DAY, "size": charged}
                connection.execute(insert(charges), row)
            left = allowance(connection, config, self._account, now)
        with self._lock:
            self.left, self.uncharged = left, self.uncharged - size
