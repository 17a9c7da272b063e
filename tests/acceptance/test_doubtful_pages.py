"""Cases in which a page could mislead, hide data, or give away what is not granted or paid for."""

from dds_server.service.requests.packetlist import packet_list
from tests.support.databases import packets
from tests.support.wire import DAY_START


def test_the_packet_view_withholds_a_value_that_is_worked_out_from_an_apid_without_a_grant(site):
    def values():
        shown = packet_list(site.service, "ALICE", "820", (None, None), 1, 1)["shown"]
        return shown["decoded"]["parameters"]

    site.file("a.csv", "name,data_type,bit_length,bit_offset,formula\nX,uint,8,144,x * B\nPLAIN,uint,8,152,\n")
    site.file("b.csv", "name,data_type,bit_length,bit_offset\nB,uint,8,144\n")
    tables = 'tables = [{ file = "a.csv", apid = 820 }, { file = "b.csv", apid = 821 }]'
    site.profile(f'extends = "rosetta"\n[parameters]\n{tables}\nlimits = {{ X = {{ hard = [0, 100] }} }}')
    site.ingest(packets([77], apid=821) + packets([2, 5], start=DAY_START + 1))
    assert [(line["value"], line["limit"]) for line in values()] == [(154, "hard-high"), (5, None)]
    site.alice(sources=["820"])
    site.forget_service()
    withheld, plain = values()
    assert (withheld["value"], withheld["raw"], withheld["limit"], plain["value"]) == (None, 2, "unknown", 5)
    assert "B, an input of X, is in APID 821" in withheld["remark"]
