"""Faults that pair a data folder with a database that is not its own."""

from functools import partial

from tests.disasters.installation import remove_folder
from tests.disasters.model import Delivery, auxiliary_file, packets
from tests.disasters.operations import OPERATIONS
from tests.disasters.reading import read
from tests.disasters.verdict import REPORTED, WHOLE, WrongOutcomeError, is_whole, judge, require_whole

_STRAYS = (
    Delivery("stray-pass", packets(823, 50, 60, 9)),
    Delivery("ORHR_D_00004.ROS", auxiliary_file("ORHR_D_00004.ROS", 2019)),
)


def _require_noticed(installation, model):
    """Either all is as the model has it, or the catalogue and ingests are refused."""
    reading = read(installation)
    judge(reading, [model], "with the wrong pair")
    if is_whole(reading, model) and reading.passes_verify:
        return WHOLE
    _require_ingests_refused(installation)
    if reading.catalogue is not None:
        raise WrongOutcomeError("the catalogue takes the wrong pair for the archive")
    return REPORTED


def _require_ingests_refused(installation):
    for stray in _STRAYS:
        if installation.dds(*installation.command_for(stray)).status == 0:
            raise WrongOutcomeError(f"{stray.name} is ingested into the wrong pair")


def _older_database(name, history):
    installation = history.installation
    installation.must("ingests", "list")  # else the fold in a pack would give the older copy away
    operation = OPERATIONS[name](history)
    installation.copy_database("older")
    installation.must(*operation.arguments)
    installation.put_back_database("older")
    outcome = _require_noticed(installation, operation.after)
    installation.dds("archive", "rebuild")
    require_whole(read(installation), operation.after, "after the rebuild")
    return outcome


def _empty_data_folder(history):
    """A node starts before its shared folder is mounted."""
    installation = history.installation
    shared = installation.data.rename(installation.machine / "unmounted")
    installation.data.mkdir()
    _require_ingests_refused(installation)
    outcome = _require_noticed(installation, history.model)
    remove_folder(installation.data)
    shared.rename(installation.data)
    require_whole(read(installation), history.model, "after the folder is back")
    return outcome


def _foreign_database(history):
    """The other installation has had more ingests, so that its database does not look outdated."""
    installation = history.installation
    installation.copy_database("own")
    own_folder = installation.data.rename(installation.machine / "own")
    installation.lose_database()
    for count in range(len(history.model.deliveries) + 5):
        installation.must(*installation.command_for(Delivery("foreign", packets(823, count, count + 1, 8))))
    installation.copy_database("another")
    remove_folder(installation.data)
    own_folder.rename(installation.data)

    installation.put_back_database("another")
    outcome = _require_noticed(installation, history.model)
    installation.put_back_database("own")
    require_whole(read(installation), history.model, "after its own database is back")
    return outcome


_CHANGES = ("ingest", "ingest-commands", "aux-add", "redate", "undo", "undo-commands", "compact", "pack", "prune")
MISMATCHES = {f"database-before-{name}": partial(_older_database, name) for name in _CHANGES}
MISMATCHES["foreign-database"] = _foreign_database
MISMATCHES["empty-data-folder"] = _empty_data_folder
ONLY_ON_POSTGRESQL = {"empty-data-folder"}


def mismatch(history, name):
    return MISMATCHES[name](history)
