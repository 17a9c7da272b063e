"""Recoveries with no other fault. They show that a refusal is not the answer to everything."""

from tests.disasters.operations import OPERATIONS
from tests.disasters.reading import read
from tests.disasters.verdict import WHOLE, require_whole

CONTROLS = ("verify-backups", "rebuild", *(name for name in OPERATIONS if name.startswith("restore")))


def control(history, name):
    installation = history.installation
    if name == "verify-backups":
        for backup in history.backups.values():
            installation.must("backup", "--verify", backup.folder)
        return WHOLE
    operation = OPERATIONS[name](history)
    installation.must(*operation.arguments)
    require_whole(read(installation), operation.after, "with no fault")
    return WHOLE
