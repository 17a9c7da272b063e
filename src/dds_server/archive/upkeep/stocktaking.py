"""Reading all that a data folder holds, and setting it against what the ledger or the tables say that it should."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from dds_server.archive.storage.balance import Balance
from dds_server.archive.storage.commands import CommandFileInfo, describe_statements, read_statements
from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.lists import AUXILIARY, Listed, examine, folder_of, turn_of
from dds_server.archive.storage.losses import Loss
from dds_server.archive.storage.repeats import RepeatsInfo, describe_repeats, read_repeats
from dds_server.archive.storage.sectors import naming_bad_sectors
from dds_server.archive.storage.segment import Segment, recover_info
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.tally import Tally
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.strays import Strays
from dds_server.db.dump import Row
from dds_server.errors import DamagedArchiveError

Info = TypeVar("Info", SegmentInfo, RepeatsInfo, CommandFileInfo)

_NOUNS = {"segments": "segment", "repeats": "list of duplicates", "commands": "file of commands"}


class Stock:
    """Finds what is there, what is damaged and what is lost. `causes` says by path why some files are missing."""

    def __init__(self, turn: Turn, known: Entries, causes: Mapping[str, str]) -> None:
        self._turn = turn
        self._store = turn.store
        self._known = known
        self._causes = causes
        self._unfinished = {marker.name for marker in self._store.pending_dir.iterdir()} - {turn.marker.name}
        """The names of the turns that were interrupted."""
        # If lines are damaged, a file that nothing lists is most likely one of theirs, and keeps its ingests' numbers.
        self._shift = 0 if known.unreadable else max(known.ingests, default=0)
        self.segments: list[SegmentInfo] = []
        self.repeats: list[RepeatsInfo] = []
        self.command_files: list[CommandFileInfo] = []
        """These three have the retired files too, which the turn names."""
        self.files: list[Row] = []
        self.held: Counter[int] = Counter()
        """How many records the segments have of each ingest."""
        self.of_commands: dict[int, Row] = {}
        """What each file of commands says of its ingest."""
        self.damage: dict[str, str] = {}
        """By path, the faults of the files that stay although some of their octets are damaged."""
        self.losses: dict[str, Loss] = {}
        self.uncommitted: list[Path] = []
        self.unreadable: list[Path] = []
        """These two are for quarantine."""
        self.warnings: list[str] = []

    def take(self, progress: Callable[[int], None]) -> None:
        """Read the whole folder. `progress` is told how many octets of segments are done."""
        self._find_segments(progress)
        self._find_repeats()
        self._find_command_files()
        self._find_auxiliary_files()
        self._name_the_missing()

    def is_standing(self, info: Info) -> bool:
        """Say whether a file will still count after this turn."""
        return info.path not in self._turn.retired and info.path not in self._turn.discarded

    def _describe(self, name: str, describe: Callable[[Path, str], Info]) -> Info | None:
        """Describe a file, or return None if it is unreadable, is not the listed one, or was never committed."""
        known = self._known
        root = self._store.data_dir / folder_of(name)
        if name in known.retired:
            self._turn.discarded.add(name)
        elif self._was_never_committed(name):
            self.uncommitted.append(root / name)
            warning = f"the files of an unfinished change, {turn_of(name)}, go to quarantine; make that change again"
            if warning not in self.warnings:
                self.warnings.append(warning)
            return None
        try:
            with naming_bad_sectors(Listed(name, 0).path):
                info = describe(root, name)
            listed = known.live.get(name)
            if listed and not listed.describes(Listed.of_row(vars(info))):
                raise DamagedArchiveError(f"{listed.path} is not the file that was listed")
        except DamagedArchiveError as error:
            self._give_up(name, str(error))
            return None
        return info

    def _was_never_committed(self, name: str) -> bool:
        """Say whether a file is of an interrupted turn, and a sound account of the archive does not list it."""
        is_account_sound = bool(self._known.ingests) and not self._known.unreadable
        return is_account_sound and name not in self._known.live and turn_of(name) in self._unfinished

    def _is_renumbered(self, name: str) -> bool:
        """Say whether a file is a stray whose ingests get new numbers."""
        return bool(self._shift) and name not in self._known.live

    def _give_up(self, name: str, fault: str) -> None:
        """Mark a file for quarantine, and as lost unless it was retired."""
        file = self._known.live.get(name) or Listed(name, 0)
        self.unreadable.append(self._store.data_dir / file.path)
        if name not in self._known.retired:
            self.losses[file.path] = Loss.of_file(file, f"{fault}, and goes to quarantine")

    def _find_segments(self, progress: Callable[[int], None]) -> None:
        read = 0
        strays = Strays(self._turn, self._shift)
        for folder in sorted(path for path in self._store.segment_dir.iterdir() if path.is_dir()):
            infos = []
            for path in sorted(folder.glob("*.seg")):
                if info := self._describe(f"{folder.name}/{path.name}", recover_info):
                    infos.append(info)
                read += path.stat().st_size
                progress(read)
            infos = [info for info in infos if not self.is_standing(info) or self._can_stay(info)]
            self.segments += infos
            self._take_strays(strays, [info for info in infos if self.is_standing(info)])
        self._turn.wait_for_writes()
        for info in filter(self.is_standing, [*self.segments, *self._turn.segments]):
            numbers, counts = np.unique(Segment(self._store.segment_dir, info).rows()["arrival"], return_counts=True)
            self.held.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))

    def _can_stay(self, info: SegmentInfo) -> bool:
        """Read all of a segment, and say whether it can stay.

        Damage to its records costs only the requests that need them, unless the records have to be copied.
        """
        try:
            examine(self._store.data_dir, info.path)
        except DamagedArchiveError as error:
            if self._is_renumbered(info.path):
                self._give_up(info.path, str(error))
                return False
            self.damage[f"segments/{info.path}"] = Listed.of_row(vars(info)).with_content(str(error))
        return True

    def _take_strays(self, strays: Strays, of_one_stream: list[SegmentInfo]) -> None:
        """Take in the segments of one stream that nothing lists.

        A damaged line may have been the one that retired a listed segment, so then all count as strays.
        """
        sound = [info for info in of_one_stream if f"segments/{info.path}" not in self.damage]
        trusted = {} if self._known.unreadable else self._known.live

        def preference(info: SegmentInfo) -> tuple[bool, int, float]:
            written = (self._store.segment_dir / info.path).stat().st_mtime
            return turn_of(info.path) in self._unfinished, -info.count, -written

        unlisted = sorted((info for info in sound if info.path not in trusted), key=preference)
        strays.take(unlisted, [info for info in sound if info.path in trusted])
        for info in filter(self.is_standing, unlisted):
            if turn_of(info.path) in self._unfinished:
                self.warnings.append(f"{info.path} may be from an interrupted ingest; ingest that file again")

    def _find_repeats(self) -> None:
        for path in sorted(self._store.repeats_dir.glob("*.rep")):
            if info := self._describe(path.name, lambda root, name: describe_repeats(name, read_repeats(root, name))):
                self.repeats.append(info)
                if self._is_renumbered(path.name):
                    self._turn.discarded.add(path.name)

    def _find_command_files(self) -> None:
        """Choose one file of commands for each ingest. The listed ones come first, and then the newest."""
        root = self._store.commands_dir
        for path in sorted(root.glob("*.gz"), key=lambda path: (path.name in self._known.live, path), reverse=True):
            info = self._describe(path.name, lambda root, name: describe_statements(root, name)[0])
            if not info:
                continue
            self.command_files.append(info)
            if not self.is_standing(info):
                continue
            _, ingest = describe_statements(root, info.path)
            if self._is_renumbered(info.path):
                ingest["arrival"] += self._shift
            is_undone = self._known.ingests.get(ingest["arrival"], {}).get("undone_at")
            if is_undone or ingest["arrival"] in self.of_commands:
                self._turn.discarded.add(info.path)
                continue
            self.of_commands[ingest["arrival"]] = ingest
            if ingest["arrival"] != info.arrival:
                self._turn.write_statements(ingest, read_statements(root, info))
                self._turn.discarded.add(info.path)

    def _find_auxiliary_files(self) -> None:
        folder = self._store.auxiliary_dir
        present = {path.name for path in folder.iterdir() if not path.name.startswith(".")} - self._unfinished
        for row in self._known.files.values():
            path = f"{AUXILIARY}/{row['digest']}"
            if row["digest"] in present:
                self.files.append(row)
            if row["retired"]:
                continue
            try:
                examine(self._store.data_dir, row["digest"], row["name"])
            except DamagedArchiveError as error:
                if row["digest"] in present:
                    self.damage[path] = str(error)
                else:
                    fault = f"the auxiliary file {row['name']} is missing{self._cause(path)}"
                    subject = f"{path} {row['id']}"
                    self.losses[subject] = Loss(subject, fault, row["source"])
        nameless = present - {row["digest"] for row in self.files}
        if nameless:
            fault = (
                f"nothing says what {len(nameless)} files in {folder} are; they stay there, and `dds aux add` takes"
                " each again under its right name"
            )
            if self._known.is_complete:  # an interrupted `dds aux add` leaves one
                self.warnings.append(fault)
            else:
                self.losses[AUXILIARY] = Loss(AUXILIARY, fault, AUXILIARY)

    def _cause(self, path: str) -> str:
        return f" ({self._causes[path]})" if path in self._causes else ""

    def _name_the_missing(self) -> None:
        for file in self._known.live.values():
            if not (self._store.data_dir / file.path).exists():
                fault = f"the {_NOUNS[folder_of(file.name)]} {file.name} is missing{self._cause(file.path)}"
                self.losses[file.path] = Loss.of_file(file, fault)

    def require_balance(self) -> None:
        """Raise UnbalancedError unless each listed record stays, is rewritten by this turn, or is named as lost."""
        balance = Balance()
        for file in self._known.live.values():
            balance.before.add(file.stream, Tally(file.count))
            if file.path in self.losses:
                balance.removed.add(file.stream, Tally(file.count))
        for infos in (self.segments, self.repeats, self.command_files):
            for info in infos:
                if info.path in self._known.live:
                    file = Listed.of_row(vars(info))
                    balance.after.add(file.stream, Tally(file.count))
        balance.require()
