"""The history that every fault starts from, and what each stored file came to hold in it."""

import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from tests.disasters.installation import Installation, files_in
from tests.disasters.model import (
    CORRELATIONS,
    FAILED,
    Delivery,
    Model,
    auxiliary_file,
    command,
    correlation,
    packets,
)
from tests.support.journal import RECEIVED, Traffic
from tests.support.postgresql import Postgresql

APIDS = (820, 821, 822, 823, 824)
RETENTION = "30d"
TO_UNDO = "first-pass"
"""Both backups have this file, and a later one repeats some of it."""

_A_YEAR_IN_NANOSECONDS = 366 * 86_400 * 10**9


@dataclass(frozen=True)
class Backup:
    folder: Path
    model: Model


class History:
    def __init__(self, installation):
        self.installation = installation
        self.model = Model()
        self.backups = {}
        self.numbers = {}
        """The ingest's number for each file of packets or commands."""
        self.held = {}
        """For each file that the data folder has ever had, the keys of the items that may be in it."""

    def play(self):
        self.installation.lose_database()
        self.installation.configure()
        with _a_year_ago():
            self._take(Delivery("old-pass", packets(820, 0, 30, 1) | packets(821, 0, 20, 1), is_expired=True))
            self._take(Delivery("old-commands", command(1), is_expired=True))
            self._take(Delivery("ORHR_A_00001.ROS", auxiliary_file("ORHR_A_00001.ROS", 2013), is_expired=True))
        self._take(Delivery(TO_UNDO, packets(820, 20, 60, 2)))
        self._take(Delivery("commands", command(2) | command(3)))
        self._take(Delivery("correlation", correlation(2016)))
        self._quarantine_a_cut_packet()
        self._receive("first-contact", packets(822, 0, 20, 7))
        self._fold()
        self._pack()
        self._receive("second-contact", packets(822, 20, 40, 7))
        self._back_up("earlier")

        self._fold()
        self._take(Delivery("second-pass", packets(820, 50, 90, 3) | packets(821, 20, 40, 3)))
        self._take(Delivery("mistake", packets(821, 35, 50, 4) | packets(823, 0, 10, 4)))
        self._take(Delivery("third-pass", packets(820, 80, 110, 5) | packets(821, 45, 60, 5)))
        self._undo("mistake")
        self._take(Delivery("later-commands", command(3, FAILED) | command(4)))
        self._take(Delivery("ORHR_B_00002.ROS", auxiliary_file("ORHR_B_00002.ROS", 2014)))
        self._take(Delivery("ATNR_A_00001.ROS", auxiliary_file("ATNR_A_00001.ROS", 2014)))
        self._receive("third-contact", packets(822, 40, 50, 7), packets(824, 0, 10, 7))
        self._back_up("current")

    def _take(self, delivery):
        outcome = self.installation.must(*self.installation.command_for(delivery))
        if outcome.out.startswith("{"):
            self.numbers[delivery.name] = outcome.json["files"][0]["arrival"]
        self._note_new_files(delivery.items.keys(), repeated=self.model.items().keys())
        self.model = self.model.plus(delivery)

    def _quarantine_a_cut_packet(self):
        """Ingest a file that brings nothing new, and ends in mid-packet."""
        arguments = self.installation.command_for(Delivery("cut", packets(821, 0, 20, 1)))
        arguments[1].write_bytes(arguments[1].read_bytes()[:-5])
        self.installation.dds(*arguments)
        self._note_new_files(set())

    def _receive(self, name, *blocks):
        an_hour_for_each_delivery = len(self.model.deliveries) * 3600 * 10**6
        traffic = Traffic(self.installation, station=7, received=RECEIVED + an_hour_for_each_delivery)
        items = {}
        for block in blocks:
            traffic.send([packet.octets for packet in block.values()])
            items |= block
        traffic.end()
        self._note_new_files(items.keys())
        self.model = self.model.plus(Delivery(name, items, is_unfolded=True))

    def _fold(self):
        self.installation.must("ingests", "list")
        self._note_new_files(self.model.unfolded_keys())
        self.model = self.model.folded()

    def _pack(self):
        self.installation.must("archive", "pack")
        self._note_new_files(self.model.items().keys())

    def _undo(self, name):
        self.installation.must("ingests", "undo", self.numbers[name])
        before = self.model.items()
        self.model = self.model.undone(name)
        self._note_new_files({key for key, value in self.model.items().items() if value != before[key]})

    def _back_up(self, name):
        folder = self.installation.machine / name / "backup"
        self.installation.must("backup", folder)
        self._note_new_files(set())
        self.backups[name] = Backup(folder, self.model)

    def _note_new_files(self, keys, repeated=frozenset()):
        """Take each new file to hold what the last step brought. A segment has only the new items of one stream."""
        for path in files_in(self.installation.data):
            if path in self.held:
                continue
            if path.parts[0] == "segments":
                source = _source_of_stream(path.parent.name)
                self.held[path] = {key for key in keys if key.source == source and key not in repeated}
            elif (self.installation.data / path).stat().st_size:
                self.held[path] = set(keys)


def _source_of_stream(name):
    if name.isdecimal() and int(name) in APIDS:
        return int(name)
    return CORRELATIONS


def _a_year_ago():
    now = time.time_ns
    return mock.patch.object(time, "time_ns", lambda: now() - _A_YEAR_IN_NANOSECONDS)


@contextmanager
def prepared(engine):
    """Play the history in a temporary folder, with a PostgreSQL of its own if that is the engine."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dds-disasters-")))
        postgresql = None
        if engine == "postgresql":
            postgresql = Postgresql()
            stack.callback(postgresql.close)
        history = History(Installation(folder, postgresql))
        history.play()
        history.installation.save()
        yield history
