"""The commands that are interrupted. Each function sets the scene, and says what its command is to change."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tests.disasters.history import RETENTION, TO_UNDO
from tests.disasters.model import FAILED, Delivery, Model, auxiliary_file, command, correlation, packets


@dataclass(frozen=True)
class Operation:
    arguments: list
    before: Model
    after: Model
    is_gradual: bool = False
    """Whether it may stop when only some of what is to go has gone."""
    new_backup: Path | None = None
    starts_from_nothing: bool = False


def _take(delivery, history):
    return Operation(history.installation.command_for(delivery), history.model, history.model.plus(delivery))


def _keeping_all(arguments, history):
    return Operation(arguments, history.model, history.model)


def _undo(name, history):
    return Operation(["ingests", "undo", history.numbers[name]], history.model, history.model.undone(name))


def _redate(history):
    history.installation.edit_profile()
    return Operation(["archive", "redate"], history.model.under_edited_profile(), history.model.redated())


def _prune(history):
    history.installation.configure(retention=dict.fromkeys(("telemetry", "commands", "auxiliary"), RETENTION))
    return Operation(["archive", "prune"], history.model, history.model.pruned(), is_gradual=True)


def _set_aside(history):
    data = history.installation.data
    victim = max(data.glob("segments/822/*"))
    victim.write_bytes(b"?" + victim.read_bytes()[1:])
    after = history.model.without(history.held[victim.relative_to(data)])
    return Operation(["archive", "verify", "--set-aside"], history.model, after)


def _back_up(history):
    folder = history.backups["earlier"].folder.with_name("new")  # so that some files are linked, and others copied
    return Operation(["backup", folder], history.model, history.model, new_backup=folder)


def _rebuild(history):
    history.installation.lose_database()
    return _keeping_all(["archive", "rebuild"], history)


def _restore_over_folder(history):
    history.installation.lose_database()
    return _keeping_all(["restore", history.backups["earlier"].folder], history)


def _restore_from_nothing(folder, history):
    return Operation(["restore", folder], history.model, history.model, starts_from_nothing=True)


def _restore_beside_config(history):
    history.installation.lose_archive()
    return _restore_from_nothing(history.backups["current"].folder, history)


def _restore_on_new_machine(history):
    history.installation.lose_machine()
    return _restore_from_nothing(history.backups["current"].folder, history)


def _restore_with_profile_inside(history):
    installation = history.installation
    folder = history.backups["current"].folder.with_name("new")
    installation.configure(profile=installation.home / "mission.toml")
    installation.must("backup", folder)
    installation.lose_machine()
    return _restore_from_nothing(folder, history)


OPERATIONS = {
    "ingest": partial(_take, Delivery("new-pass", packets(820, 100, 130, 6) | packets(823, 20, 30, 6))),
    "ingest-commands": partial(_take, Delivery("new-commands", command(4, FAILED) | command(5))),
    "aux-add": partial(_take, Delivery("ORHR_C_00003.ROS", auxiliary_file("ORHR_C_00003.ROS", 2015))),
    "correlation-add": partial(_take, Delivery("new-correlation", correlation(2017))),
    "fold": partial(_keeping_all, ["ingests", "list"]),
    "undo": partial(_undo, TO_UNDO),
    "undo-commands": partial(_undo, "later-commands"),
    "redate": _redate,
    "compact": partial(_keeping_all, ["archive", "compact"]),
    "pack": partial(_keeping_all, ["archive", "pack"]),
    "prune": _prune,
    "set-aside": _set_aside,
    "backup": _back_up,
    "rebuild": _rebuild,
    "restore-over-folder": _restore_over_folder,
    "restore-beside-config": _restore_beside_config,
    "restore-on-new-machine": _restore_on_new_machine,
    "restore-with-profile-inside": _restore_with_profile_inside,
}
