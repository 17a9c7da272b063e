"""Changes that share a transaction have the outcomes that they would have had alone."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from sqlalchemy import event, func, insert, select
from sqlalchemy.exc import IntegrityError, OperationalError

from dds_server.db.rounds import Rounds
from dds_server.db.tables import turns
from dds_server.dropbox.intake import Intake
from dds_server.service.requests import admission
from dds_server.service.schedules import receipts
from tests.support import wire


def adding(name, then_raising=None):
    def add(connection):
        connection.execute(insert(turns), {"account": name, "turn": 0})
        if then_raising:
            raise then_raising
        return connection.scalar(select(func.count()).select_from(turns))

    return add


def names(database):
    with database.read() as connection:
        return set(connection.scalars(select(turns.c.account)))


def commits_of(database):
    commits = []
    event.listen(database.engine, "commit", commits.append)
    return commits


@pytest.mark.both_engines
def test_waiting_changes_share_one_commit_in_their_order(site):
    database = site.service.database
    commits = commits_of(database)
    changes = [database.rounds.submit(adding(name)) for name in "abc"]
    assert [database.rounds.outcome(change) for change in reversed(changes)] == [3, 2, 1]
    assert len(commits) == 1


@pytest.mark.both_engines
def test_a_change_that_fails_leaves_nothing_and_harms_no_other(site):
    rounds = site.service.database.rounds
    first, refused, twice, last = map(rounds.submit, [adding("a"), adding("b", KeyError()), adding("a"), adding("c")])
    assert (rounds.outcome(first), rounds.outcome(last)) == (1, 2)
    with pytest.raises(KeyError):
        rounds.outcome(refused)
    with pytest.raises(IntegrityError):
        rounds.outcome(twice)
    assert names(site.service.database) == {"a", "c"}


def test_a_commit_that_fails_is_told_to_all(site):
    database = site.service.database

    @contextmanager
    def on_a_full_disk():
        with database.write() as connection:
            yield connection
            raise OperationalError(None, None, OSError("full"))

    rounds = Rounds(on_a_full_disk)
    for change in [rounds.submit(adding(name)) for name in "ab"]:
        with pytest.raises(OperationalError):
            rounds.outcome(change)
    assert names(database) == set()


@pytest.mark.both_engines
def test_each_thread_learns_its_own_outcome_and_only_once_it_is_committed(site):
    database = site.service.database
    failing = set(random.Random(1).sample(range(120), 25))

    def run(number):
        try:
            database.rounds.make(adding(str(number), KeyError(number) if number in failing else None))
        except KeyError as error:
            return error.args == (number,) and str(number) not in names(database)
        return str(number) in names(database)

    with ThreadPoolExecutor(12) as pool:
        assert all(pool.map(run, range(120)))
    assert names(database) == {str(number) for number in range(120) if number not in failing}


@pytest.mark.both_engines
def test_a_request_that_cannot_be_recorded_does_not_stop_those_of_its_round(site, monkeypatch):
    record = admission.record

    def tripping(connection, config, verdicts, *arguments, **options):
        tickets = record(connection, config, verdicts, *arguments, **options)
        if verdicts[0].request.source == "821":
            raise OverflowError
        return tickets

    monkeypatch.setattr(admission, "record", tripping)
    site.ingest(wire.series(820, 3))
    site.drop(*(wire.request_xml(apid, f"file-{number}") for number, apid in enumerate([820, 821, 820])))
    assert sorted((ticket.request.source, ticket.state) for ticket in site.work()) == [
        ("", "rejected"),
        ("820", "delivered"),
        ("820", "delivered"),
    ]
    assert not list((site.service.data_dir / "intake").iterdir())


def test_an_outcome_that_is_committed_does_not_wait_for_a_later_round(site):
    rounds = site.service.database.rounds
    first, second = (rounds.submit(adding(name)) for name in "ab")
    rounds.outcome(first)
    with ThreadPoolExecutor(1) as pool:
        assert rounds.make(lambda connection: pool.submit(rounds.outcome, second).result(10)) == 2


def test_requests_do_not_pile_up_in_memory_while_the_database_is_away(site, monkeypatch):
    """A notification that follows a request in the spool needs the database too."""
    monkeypatch.setattr("dds_server.dropbox.intake.LONGEST_HOLD", 600)  # both files are read in one go
    intake, recorded = Intake(site.service), []
    intake.take(site.file("upload", wire.request_xml()), "ALICE", "request.XML")
    intake.take(site.file("upload", b""), "ALICE", f"set.PAN{receipts.SIGNAL}")

    def away(*arguments):
        raise OperationalError(None, None, OSError("away"))

    with monkeypatch.context() as outage:
        outage.setattr(receipts, "take", away)
        outage.setattr(site.service.database.engine, "connect", away)
        for _ in range(5):
            with pytest.raises(OperationalError):
                intake.drain()
    record = admission.record
    monkeypatch.setattr(admission, "record", lambda *given, **more: recorded.append(1) or record(*given, **more))
    intake.drain()
    assert (len(recorded), len(site.work())) == (1, 1)
