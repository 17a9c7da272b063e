"""Where one block of a table ends and the next starts makes no difference to an answer."""

import io
from itertools import pairwise

import numpy as np
import pytest

from dds_server.client.values import read_columns, read_values
from dds_server.parameters import csvtable
from dds_server.parameters.blocks import Block
from dds_server.parameters.holding import Holder
from dds_server.parameters.limits import Persistence
from dds_server.parameters.statistics import in_intervals
from dds_server.parameters.values import Values
from dds_server.parameters.writers import ColumnWriter, Heading, Writer

ROWS = 60
KINDS = "iiufMO"
CHOICES = [
    np.array([-3, 0, 200]),
    np.array([1] * 30 + [-(2**63), 2**53 + 1]),
    np.array([1] * 30 + [2**64 - 1], np.uint64),
    np.array([0.5, -2, np.nan, np.inf]),
    np.array([0, 10**15], "datetime64[us]"),
    np.array(["", "=1", "'a", 'b,"c'], object),
]

pytestmark = pytest.mark.parametrize("seed", range(20))


def random_block(chance):
    columns = [
        Values(chance.choice(own, ROWS), chance.random(ROWS) < chance.choice([0, 0.5, 0.97, 1])) for own in CHOICES
    ]
    return Block(np.cumsum(chance.integers(0, 5, ROWS)) - 20, columns)


def random_parts(chance):
    borders = np.unique([0, ROWS, *chance.integers(0, ROWS, 12)])
    return [slice(*pair) for pair in pairwise(borders)]


def lines(blocks):
    return b"".join(map(csvtable.lines, blocks))


def test_statistics(seed):
    chance = np.random.default_rng(seed)
    block = random_block(chance)
    block = Block(block.times, [block.columns[0], *block.columns[3:]])  # a sum of long numbers depends on its order
    parts = [block[part] for part in random_parts(chance)]
    assert lines(in_intervals(parts, 17)) == lines(in_intervals([block], 17))


@pytest.mark.parametrize(("fill", "changes"), [(True, False), (False, True), (True, True)])
def test_filling_and_changes(seed, fill, changes):
    chance = np.random.default_rng(seed)
    block = random_block(chance)
    samples = [values.known | (chance.random(ROWS) < 0.2) for values in block.columns]
    block = Block(block.times, block.columns + [Values(own, own) for own in samples])
    parts = [block[part] for part in random_parts(chance)]
    assert lines(Holder(fill, changes).held(parts)) == lines(Holder(fill, changes).held([block]))


def test_runs_outside_limits(seed):
    chance = np.random.default_rng(seed)
    states, needed = chance.choice([1, 2, 5, 5, 8], ROWS), np.repeat([1, 3, 2], ROWS // 3)
    check = Persistence()
    found = np.concatenate([check.confirm(states[part], needed[part]) for part in random_parts(chance)])
    assert found.tolist() == Persistence().confirm(states, needed).tolist()


def test_the_client_reads_binary_columns_as_it_reads_csv(seed):
    chance = np.random.default_rng(seed)
    block, heading = random_block(chance), Heading("ABCDEF", KINDS, [""] * len(KINDS), False)
    parts = [block[part] for part in random_parts(chance)]

    def written(writer):
        return io.BytesIO(writer.opening() + b"".join(map(writer.rows, parts)) + writer.ending("", []))

    ours, theirs = read_columns(written(ColumnWriter(heading))), read_values(written(Writer(heading)), KINDS)
    assert list(ours) == list(theirs)
    for title, values in ours.items():
        assert (values.dtype, repr(values.tolist())) == (theirs[title].dtype, repr(theirs[title].tolist()))
