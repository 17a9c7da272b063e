"""A loss that is planted in a command that rewrites or copies the archive is refused, and nothing is committed."""

from dataclasses import replace
from itertools import islice
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import delete

from dds_server.archive.ingest.keeping.keeper import Keeper
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.replaying import Replay
from dds_server.db.tables import ingests
from dds_server.errors import UnbalancedError
from dds_server.formats.checksums import of_ranges
from dds_server.formats.columns import as_octets, starts_of
from dds_server.service.backups import fetching, making
from tests.support.journal import Traffic
from tests.support.site import Site
from tests.support.wire import DAY_START, bodies, series

PACKETS = series(820, 300)
ANOTHER_EPOCH = 'extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }'


@pytest.fixture
def filled(site):
    for first in (0, 100, 200):
        site.ingest(PACKETS[first : first + 100])
    return site


def checksums(pieces):
    lengths = np.array(list(map(len, pieces)), np.int64)
    return of_ranges(as_octets(b"".join(pieces)), starts_of(lengths), lengths).tolist()


@given(st.sampled_from([1, 7, 8, 9, 15, 16, 255, 256, 8191, 8192, 9000]), st.randoms())
def test_a_records_checksum_depends_on_each_of_its_bits_and_on_nothing_else(length, noise):
    record = noise.randbytes(length)
    flipped = (int.from_bytes(record) ^ 1 << noise.randrange(8 * length)).to_bytes(length)
    (alone,) = checksums([record])
    among_others = checksums([noise.randbytes(3), record, flipped, record + b"\0"])
    assert among_others[1] == alone
    assert alone not in among_others[2:]


def losing_a_record(rows, data):
    return rows[:-1], data[: -int(rows["length"][-1])]


def changing_an_octet(rows, data):
    return rows, np.append(data[:-1], data[-1:] ^ 1)


def changing_a_header(rows, data):
    return rows, np.append(data[:1] ^ 1, data[1:])


def planted(fault):
    write = Turn.write

    def faulty(arrival, rows, data, *others, **options):
        write(arrival, *fault(rows, data), *others, **options)

    return mock.patch.object(Turn, "write", faulty)


@pytest.mark.parametrize("fault", [losing_a_record, changing_an_octet, changing_a_header])
@pytest.mark.parametrize("command", ["archive compact", "archive pack", "ingests undo 2"])
def test_a_fault_in_writing_is_refused(filled, command, fault):
    if "undo" in command:
        filled.dds("archive", "compact")
    before = filled.export(820)
    with planted(fault):
        assert "do not add up" in filled.dds(*command.split(), status=1).err
    assert filled.export(820) == before
    filled.dds("archive", "verify")


@pytest.mark.parametrize("fault", [losing_a_record, changing_an_octet])
def test_a_fault_in_a_fold_is_refused_and_the_journal_stays(site, fault):
    traffic = Traffic(site).send(PACKETS)
    with planted(fault), pytest.raises(UnbalancedError, match="stream 820"):
        traffic.fold()
    assert [report.stored for report in traffic.fold()] == [300]


def test_a_fault_in_thinning_a_segment_is_refused(site):
    for first in (0, 100):
        site.ingest(PACKETS[first : first + 100])
    site.dds("archive", "compact")
    with (
        mock.patch("dds_server.archive.upkeep.retention.last_older_than", return_value=1),
        planted(losing_a_record),
    ):
        assert "200 went in and 199 came out" in site.dds("archive", "prune", status=1).err
    assert bodies(site.export(820)) == PACKETS[:200]


@pytest.mark.both_engines
@pytest.mark.parametrize("arguments", [[], ["--dry-run"]])
def test_a_redate_that_passes_over_an_ingest_is_refused(filled, arguments):
    before, rows = filled.export(820), Replay.rows
    filled.profile(ANOTHER_EPOCH)
    with mock.patch.object(Replay, "rows", lambda replay: islice(rows(replay), 2)):
        assert "300 went in and 200 came out" in filled.dds("archive", "redate", *arguments, status=1).err
    assert filled.export(820) == before


def test_a_redate_that_stores_a_packet_in_the_place_of_another_is_refused(filled):
    before, store = filled.export(820), Keeper.store
    filled.profile(ANOTHER_EPOCH)

    def doubling(keeper, batch, chosen):
        store(keeper, replace(batch, starts=np.append(batch.starts[:-1], batch.starts[0])), chosen)

    with mock.patch.object(Keeper, "store", doubling):
        assert "other octets came out" in filled.dds("archive", "redate", status=1).err
    assert filled.export(820) == before


def test_records_with_no_row_stop_a_redate_until_a_rebuild_enters_their_ingest(filled):
    with filled.service.database.write() as connection:
        connection.execute(delete(ingests).where(ingests.c.arrival == 2))
    (filled.data / "ledger.jsonl").unlink()
    filled.profile(ANOTHER_EPOCH)
    assert "dds archive rebuild" in filled.dds("archive", "redate", status=1).err
    assert "are now ingest 2" in filled.dds("archive", "rebuild").err
    assert filled.redate()["new_times"] == 300
    assert bodies(filled.export(820)) == PACKETS


@pytest.mark.both_engines
def test_a_backup_that_passes_over_a_segment_is_refused_and_is_no_backup(filled, tmp_path):
    listed = making.listed_files
    with mock.patch.object(making, "listed_files", lambda connection: list(listed(connection))[1:]):
        assert "300 went in and 200 came out" in filled.dds("backup", tmp_path / "backup", status=1).err
    assert "did not finish" in filled.dds("backup", "--verify", tmp_path / "backup", status=1).err


def test_a_backup_whose_tables_lack_a_row_is_refused(filled, tmp_path):
    dump = making.dump.dump

    def lacking(connection):
        return (line for line in dump(connection) if f'"first_time": {DAY_START * 10**6},'.encode() not in line)

    with mock.patch.object(making.dump, "dump", lacking):
        assert "300 went in and 200 came out" in filled.dds("backup", tmp_path / "backup", status=1).err


def test_a_restore_that_writes_a_wrong_octet_serves_nothing_until_it_is_repeated(filled, tmp_path):
    filled.dds("backup", tmp_path / "backup")
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    with mock.patch.object(fetching, "blocks", lambda path: [b"?" + path.read_bytes()[1:]]):
        assert "300 went in and 0 came out" in other.dds("restore", tmp_path / "backup", status=1).err
    assert "restore was interrupted" in other.dds("catalogue", status=1).err
    other.dds("restore", tmp_path / "backup")
    assert other.export(820) == filled.export(820)
