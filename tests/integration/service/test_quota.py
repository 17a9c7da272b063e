import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest

from dds_server.config.loading import load
from dds_server.model.refusal import Refusal
from dds_server.service.core import Service
from dds_server.service.exploring.browsing import pay
from dds_server.service.queue.meter import Meter
from dds_server.service.queue.quota import use_today
from dds_server.service.requests.follow import follow
from dds_server.service.requests.worker import serve
from dds_server.web.submitting import as_submission
from tests.support import wire
from tests.support.machine import seeds
from tests.support.site import account
from tests.support.wire import DAY_START


@pytest.mark.both_engines
@pytest.mark.parametrize("seed", seeds(2, 3))
def test_concurrent_requests_never_overdraw_a_quota(site, receiver, seed):
    noise, names = random.Random(seed), ["ALICE", "BOB", "CAROL"]
    targets = {f"t{number}": {"url": receiver.folder.as_uri()} for number in range(4)}
    accounts = {
        name: account(receiver.target, daily_quota=4400, targets=targets, default_target="t0") for name in names
    }
    site.configure(limits={"daily_quota": 10_000}, accounts=accounts)
    site.ingest(wire.series(820, 30))
    for number in range(36):
        name, window = names[number % 3], wire.between(DAY_START, DAY_START + noise.randrange(5, 30))
        site.drop(
            wire.request_xml(820, f"{name}-{number}", user=name, target=f"t{number % 4}", filter=window, sfdu=False),
            login=name,
        )

    def node(_):
        with Service(load(site.path), site.clock) as service:
            while claim := service.queue.claim():
                serve(service, claim)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(node, range(6)))
    tickets = site.work()
    sent = {
        name: sum(path.stat().st_size for path in receiver.folder.glob(f"{name}-*") if path.suffix != ".err")
        for name in names
    }
    assert max(sent.values()) <= 4400
    assert 8000 < sum(sent.values()) <= 10_000
    assert sum(sent.values()) == sum(ticket.size or 0 for ticket in tickets)
    assert {ticket.error_number for ticket in tickets} <= {None, 57, 58}
    assert {ticket.attempts for ticket in tickets} == {1}


def test_what_is_given_back_after_midnight_adds_nothing_to_the_new_days_quota(site):
    service, sizes = site.service, np.array([500])
    meter = Meter(service.database, service.clock, "ALICE", 1)
    meter.charge(service.config())
    meter.take(sizes)
    meter.charge(service.config())
    site.clock.advance(86400)
    meter.give_back(sizes)
    meter.charge(service.config())
    assert meter.left.used == 0


def used_by_alice(site):
    with site.service.database.read() as connection:
        return use_today(connection, site.clock())["ALICE"]


@pytest.mark.both_engines
def test_followers_that_began_together_cannot_both_spend_the_same_octets(site):
    site.ingest(wire.series(820, 400, data=bytes(1000)))
    site.alice(daily_quota=500_000)
    asked = as_submission(site.service, {"data_type": "TLM", "source": "820", "sfdu": False})
    with (
        closing(follow(site.service, "ALICE", asked, bare=False)) as first,
        closing(follow(site.service, "ALICE", asked, bare=False)) as second,
    ):
        next(first)
        next(second)
        taken = [len(next(first)), len(next(second))]
    assert taken[0] > 400_000
    assert 498_000 < sum(taken) <= 500_000
    assert used_by_alice(site) == sum(taken)


@pytest.mark.both_engines
def test_pages_that_are_shown_at_once_never_overdraw_a_quota(site):
    site.alice(daily_quota=1000)
    service = site.service

    def is_shown(_):
        with suppress(Refusal):
            pay(service, "ALICE", 300)
            return True
        return False

    with ThreadPoolExecutor(16) as pool:
        assert sum(pool.map(is_shown, range(16))) == 3
    assert used_by_alice(site) == 900


def test_a_charge_that_waits_for_its_turn_over_midnight_keeps_the_new_days_charges(site, monkeypatch):
    service = site.service
    write = service.database.write

    def write_after_another_page():
        monkeypatch.undo()
        site.clock.advance(86400)
        pay(service, "ALICE", 300)
        return write()

    monkeypatch.setattr(service.database, "write", write_after_another_page)
    pay(service, "ALICE", 20)
    assert used_by_alice(site) == 320
