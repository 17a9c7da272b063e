"""The mark `assumed` on a time code: it is repeated until it is removed, and changes nothing else."""

import pytest

from dds_server.archive.ingest.dating.layouts import _of_schema_0002, fingerprints
from dds_server.config.profile import Packets
from dds_server.web.api.monitoring import metrics
from tests.support.journal import Traffic
from tests.support.wire import DAY_START, dds_record, series

TIME = 'code = "cuc", offset = 6, epoch = 2003-01-01T00:00:00'
MARKED = f'extends = "ccsds"\n[packets]\ntime = {{ {TIME}, assumed = true }}\n'
CONFIRMED = MARKED.replace(", assumed = true", "")


def mentions(lines):
    return sum("assumed" in line for line in lines)


def gauge(site):
    (line,) = (line for line in metrics(site.service).body.decode().splitlines() if line.startswith("dds_time_assumed"))
    return float(line.split()[1])


def test_ingest_and_status_repeat_the_mark_until_it_is_removed(site):
    content = b"".join(series(820, 20))
    site.profile(MARKED)
    assert mentions(site.ingest(content)["warnings"]) == 1
    assert (mentions(site.attention().splitlines()), gauge(site)) == (1, 1)
    site.profile(CONFIRMED)
    site.forget_service()
    again = site.ingest(content)
    assert (again["stored"], again["duplicates"], again["warnings"]) == (0, 20, [])
    assert (site.attention(), gauge(site)) == ("", 0)


def test_a_links_fold_repeats_the_mark(site):
    site.profile(MARKED)
    (report,) = Traffic(site).send(series(820, 20)).end().fold()
    assert mentions(report.warnings) == 1


def test_only_packets_that_a_marked_code_dates_are_warned_of(site):
    site.profile(f"{CONFIRMED}[packets.by_apid.5]\ntime = {{ {TIME}, assumed = true }}\n")
    assert mentions(site.ingest(b"".join(series(820, 20)))["warnings"]) == 0
    assert mentions(site.ingest(b"".join(dds_record(one, DAY_START) for one in series(5, 3)))["warnings"]) == 0
    assert mentions(site.ingest(b"".join(series(5, 20, first=100)))["warnings"]) == 1
    assert mentions(site.attention().splitlines()) == 1


@pytest.mark.parametrize("of", [fingerprints, _of_schema_0002])
def test_the_mark_is_in_no_fingerprint(of):
    def layout(**mark):
        time = {"code": "cuc", "epoch": "2003-01-01T00:00:00"} | mark
        return Packets.model_validate({"time": time, "by_apid": {"5": {"time": time | {"offset": 8}}}})

    assert of(layout(assumed=True)) == of(layout())
