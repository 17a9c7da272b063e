"""A followed table whose packets do not come in time order."""

import random
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from dds_server.client import Client
from dds_server.parameters import holding
from dds_server.parameters.blocks import Block
from dds_server.parameters.values import Values
from tests.support.databases import packets, pcf, write_mib
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START


def test_a_late_packet_gets_no_later_value_and_replaces_none(site):
    def sent(apid, value, second):
        return packets([value], apid=apid, start=DAY_START + second)

    write_mib(site, pcf=[pcf("T"), pcf("V")], plf=[["T", 1, 18, 0], ["V", 3, 18, 0]])
    site.ingest(sent(820, 5, 10) + sent(821, 7, 100) + sent(820, 1, 101))
    with (
        Client(site.serve().url, "ALICE", PASSWORD) as client,
        closing(client.follow_parameters("T,V", fill=True)) as flow,
    ):
        cells = ((row["T"], row["V"]) for row in flow)
        assert list(islice(cells, 3)) == [(5, None), (5, 7), (1, 7)]
        site.ingest(sent(821, 3, 50))
        assert next(cells) == (5, 3)
        site.ingest(sent(820, 2, 102))
        assert next(cells) == (2, 7)


def block_of(samples):
    """Each is a time, a column's number and a value, which is 0 if it is invalid."""
    times, numbers, data = map(np.array, zip(*samples, strict=True))
    columns = [Values(data, (numbers == number) & (data > 0)) for number in range(2)]
    return Block(times, columns + [Values(numbers == number, numbers == number) for number in range(2)])


def cells_of(blocks):
    return [
        [int(values.data[row]) if values.known[row] else None for values in block.columns]
        for block in blocks
        for row in range(len(block))
    ]


@pytest.mark.parametrize("room", [3, 1000])
def test_a_filled_cell_has_the_last_sample_by_time_or_else_a_note(monkeypatch, room):
    monkeypatch.setattr(holding, "MAX_REMEMBERED", room)
    chance = random.Random(room)
    notes = []
    holder = holding.LateHolder(True, False, notes.append)
    had = []
    unfilled = 0
    for step in range(200):
        batch = [(step - chance.randrange(8), chance.randrange(2), chance.randrange(5)) for _ in range(3)]
        batch.sort(key=lambda sample: sample[0])
        notes.clear()
        for sample, cells in zip(batch, cells_of(holder.held([block_of(batch)])), strict=True):
            had.append(sample)
            earlier = sorted((one for one in had if one[0] <= sample[0]), key=lambda one: one[0])
            last = {number: value or None for _, number, value in earlier}
            for number, cell in enumerate(cells):
                if cell != last.get(number):
                    assert (cell, number != sample[1], bool(notes)) == (None, True, True)
                    unfilled += 1
    assert bool(unfilled) == (room == 3)


def test_a_late_change_is_given_and_so_is_the_value_that_holds_after_it():
    holder = holding.LateHolder(False, True, pytest.fail)
    samples = [(1, 0, 10), (5, 0, 20), (3, 0, 20), (6, 0, 20), (4, 0, 30), (7, 0, 20), (8, 0, 20)]
    given = holder.held(block_of([sample]) for sample in samples)
    assert [int(block.times[0]) for block in given] == [1, 5, 3, 4, 7]
