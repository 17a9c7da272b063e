"""A sample of the test of disasters. `python -m tests.disasters --fault NAME` shows one fault's commands."""

import pytest

from tests.disasters.history import prepared
from tests.disasters.plan import plan
from tests.disasters.runner import KINDS, run_fault
from tests.disasters.verdict import WRONG

A_HANDFUL = [
    "sqlite:kill:undo:4",
    "sqlite:kill:restore-on-new-machine:21",
    "sqlite:harm:data:ledger.jsonl:flip:rebuild:redate:1",
    "sqlite:harm:current:data/segments:flip:restore-beside-config:nothing:1",
    "sqlite:mismatch:database-before-undo",
]


def wrong_outcomes(history, names):
    results = [run_fault(history, name) for name in names]
    return [f"{result.name}: {result.why}" for result in results if result.outcome == WRONG]


@pytest.mark.slow
def test_a_handful_of_disasters_leave_the_archive_whole_or_are_reported():
    with prepared("sqlite") as history:
        assert wrong_outcomes(history, A_HANDFUL) == []


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_seeded_disasters_leave_the_archive_whole_or_are_reported(engine):
    with prepared(engine) as history:
        assert wrong_outcomes(history, plan(history, engine, 30, 0, KINDS).names) == []
