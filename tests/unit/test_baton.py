import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dds_server.baton import Baton

NEVER = 600


def test_one_thread_has_it_at_a_time():
    baton, inside, most = Baton(NEVER), set(), []

    def run(number):
        with baton.held():
            inside.add(number)
            threading.Event().wait(0.001)
            most.append(len(inside))
            inside.discard(number)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(run, range(80)))
    assert most == [1] * 80


def test_a_long_job_is_not_waited_for():
    """Each keeps the baton until all eight have had it."""
    baton, all_inside = Baton(0.01), threading.Barrier(8, timeout=60)

    def run(number):
        with baton.held():
            return all_inside.wait()

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(run, range(8))) == list(range(8))


def test_its_holder_may_ask_again_and_a_fault_passes_it_on():
    baton = Baton(NEVER)
    with pytest.raises(KeyError), baton.held(), baton.held():
        raise KeyError

    def take():
        with baton.held():
            return "taken"

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(take).result(60) == "taken"
