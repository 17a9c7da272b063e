"""Running faults, each on a fresh copy of the installation and in a process of its own."""

import traceback
from dataclasses import dataclass

from tests.disasters.controls import control
from tests.disasters.forks import in_fork
from tests.disasters.harms import harm
from tests.disasters.interruptions import kill, restart
from tests.disasters.mismatches import mismatch
from tests.disasters.verdict import WRONG, WrongOutcomeError

KINDS = {"control": control, "kill": kill, "restart": restart, "harm": harm, "mismatch": mismatch}

_PATIENCE = 180


@dataclass(frozen=True)
class Result:
    name: str
    outcome: str
    why: str = ""
    log: tuple = ()

    @property
    def engine(self):
        return self.name.split(":")[0]

    @property
    def kind(self):
        return self.name.split(":")[1]


def run_fault(history, name):
    _, kind, *arguments = name.split(":")
    installation = history.installation

    def run():
        installation.reset()
        try:
            outcome = KINDS[kind](history, *arguments)
        except WrongOutcomeError as error:
            return Result(name, WRONG, str(error), tuple(installation.log))
        except Exception as error:  # such as output that cannot be parsed; the other faults can still run
            why = f"the test cannot go on: {error!r}"
            return Result(name, WRONG, why, (*installation.log, traceback.format_exc()))
        return Result(name, outcome, log=tuple(installation.log))

    try:
        return in_fork(run, _PATIENCE) or Result(name, WRONG, "its process was killed from outside")
    except WrongOutcomeError as error:
        return Result(name, WRONG, str(error))
