"""A link's end of its journals."""

import os
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path

from dds_server.archive.storage.journal import MARKS, Kind, damage_block, journal_name, name_card, packets_block
from dds_server.files import make_folder, require_space, sync
from dds_server.formats.columns import Integers
from dds_server.formats.framing.chunks import Slices

FULL_AT_OCTETS = 12 << 20
FULL_AT_PACKETS = 50_000
FULL_AT_BLOCKS = 20_000
LONGEST_CONTACT = 24 * 3600

_TOUCHED_EVERY = 0.2
_INDEX_ROOM = 14
"""Octets that a block has for each packet besides the packet."""


class JournalWriter:
    """Appends a link's blocks to its journals, on one thread.

    Another may `sync`, so that the sockets never wait for the disk.
    """

    def __init__(self, folder: Path, link: str, station: int, silence: int, reserve: int) -> None:
        self._folder = folder
        self._link = link
        self._station = station
        self._silence = silence
        self._reserve = reserve
        self._lock = threading.Lock()
        self._file: int | None = None
        self._closing: list[int] = []
        self._has_news = self._has_new_name = self._is_named_for_a_packet = False
        self._contact = 0, ""
        self._number = self._size = self._packets = self._blocks = 0
        self._contact_began = self._last_written = 0.0

    def add_packets(self, packets: Slices, received: Integers, channels: Integers) -> None:
        """Append packets as one block. If it raises OSError, it has added nothing."""
        self._require_space(int(packets.lengths.sum()) + _INDEX_ROOM * len(received))
        if not self._is_named_for_a_packet:  # and not for rubbish before that
            self.end_contact()
        self._make_ready(int(received[0]))
        self._is_named_for_a_packet = True
        self._append(packets_block(packets, received, channels, self._station, self._packets))
        self._packets += len(received)

    def add_damage(self, octets: bytes, cause: str) -> None:
        block = damage_block(octets, cause)
        self._require_space(len(block))
        self._make_ready(time.time_ns() // 1000)
        self._append(block)

    def _require_space(self, size: int) -> None:
        """Raise if the disk has no room for a block.

        This comes before a journal is started for it, which would stay empty.
        """
        if self._file is None:
            make_folder(self._folder)
        require_space(self._folder, size, self._reserve)

    def note_traffic(self) -> None:
        """Touch the journal for traffic that is not kept, such as idle frames.

        Its time shows others that the contact goes on.
        """
        self.end_if_silent()
        if self._file is not None and time.monotonic() > self._last_written + _TOUCHED_EVERY:
            with suppress(OSError):
                os.utime(self._file)
            self._last_written = time.monotonic()

    def change(self, station: int, silence: int, reserve: int) -> None:
        if silence != self._silence:
            self.end_contact()
        self._station = station
        self._silence = silence
        self._reserve = reserve

    def end_if_silent(self) -> None:
        """End the contact if it has been silent, or has lasted, for too long."""
        now = time.monotonic()
        if now - self._last_written > self._silence or now - self._contact_began > LONGEST_CONTACT:
            self.end_contact()

    def end_contact(self) -> None:
        self._replace_file(None, Kind.CONTACT_ENDS)
        self._is_named_for_a_packet = False

    def _make_ready(self, received: int) -> None:
        """Start a journal if there is none, or if the present one is full or has been removed."""
        self.end_if_silent()
        if self._file is None:
            self._contact = received, secrets.token_hex(4)
            self._number = 0
            self._contact_began = self._last_written = time.monotonic()
        elif not self._is_full() and os.fstat(self._file).st_nlink:  # after a leap of the clock it may pass for old
            return
        self._number += 1
        name = journal_name(*self._contact, self._number, self._silence, self._link)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
        self._replace_file(os.open(make_folder(self._folder) / name, flags, 0o666), Kind.GOES_ON)
        with suppress(OSError):  # the packets matter more
            card = name_card(self._folder / name)
            make_folder(card.parent)
            card.touch()

    def _is_full(self) -> bool:
        return self._size >= FULL_AT_OCTETS or self._packets >= FULL_AT_PACKETS or self._blocks >= FULL_AT_BLOCKS

    def _replace_file(self, new: int | None, mark: Kind) -> None:
        """End the present journal with a mark, and leave it for `sync` to close."""
        if self._file is not None:
            with suppress(OSError):  # without its mark it counts as abandoned, a little later
                os.write(self._file, MARKS[mark])
        with self._lock:
            if self._file is not None:
                self._closing.append(self._file)
            self._file = new
            if new is not None:
                self._has_new_name = True
        self._size = self._packets = self._blocks = 0

    def _append(self, block: bytes) -> None:
        assert self._file is not None
        try:
            rest = memoryview(block)
            while rest:
                rest = rest[os.write(self._file, rest) :]
        except OSError:
            os.ftruncate(self._file, self._size)
            raise
        self._size += len(block)
        self._blocks += 1
        self._last_written = time.monotonic()
        self._has_news = True

    def sync(self) -> None:
        """Put on the disk what has been written, and close the journals that have ended."""
        with self._lock:
            files = self._closing
            self._closing = []
            if self._has_news and self._file is not None:
                self._has_news = False
                files.append(os.dup(self._file))
            has_new_name = self._has_new_name
            self._has_new_name = False
        try:
            for file in files:
                os.fsync(file)
        finally:
            for file in files:
                os.close(file)
        if has_new_name:
            sync(self._folder)
