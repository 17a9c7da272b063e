"""An answer that was shaped by a grant, when that grant is withdrawn."""

import httpx
import pytest

from dds_server.model.refusal import Refusal
from dds_server.service.requests import direct
from dds_server.web.submitting import as_submission
from tests.support import wire
from tests.support.databases import packets, pcf, write_mib
from tests.support.site import PASSWORD


@pytest.fixture
def bench(site):
    """T is in APID 820, V in APID 821, and BOTH in both. Each APID has an event."""
    plf = [["T", 1, 18, 0], ["V", 3, 18, 0], ["BOTH", 1, 18, 0], ["BOTH", 3, 18, 0]]
    write_mib(site, pcf=[pcf("T"), pcf("V"), pcf("BOTH")], plf=plf)
    events = [wire.packet(apid, 1, wire.DAY_START + 1, 5, 1) for apid in (820, 821)]
    site.ingest(packets([1]) + packets([7], apid=821) + events)


@pytest.mark.both_engines
def test_a_download_is_refused_if_it_holds_what_is_no_longer_granted(site, bench):
    asked = [("PAR", "*"), ("PAR", "BOTH"), ("LAT", "*"), ("EVT", "*"), ("PAR", "T"), ("PAR", "T*")]
    with httpx.Client(base_url=f"{site.serve().url}/api/v1", auth=("ALICE", PASSWORD)) as web:

        def statuses():
            return [web.get(f"/requests/{one['id']}/response").status_code for one in site.settled(len(asked))]

        for data_type, source in asked:
            web.post("/requests", json={"data_type": data_type, "source": source}).raise_for_status()
        assert statuses() == [200] * 6
        site.alice(sources=["820"])
        assert statuses() == [403] * 4 + [200] * 2


def test_a_stream_is_cut_too(site, bench):
    asked = as_submission(site.service, {"data_type": "PAR", "source": "*", "sfdu": False})
    chunks = direct.stream(site.service, "ALICE", asked, bare=False)
    next(chunks)
    site.alice(sources=["820"])
    with pytest.raises(Refusal, match="no longer granted APID 821"):
        next(chunks)
