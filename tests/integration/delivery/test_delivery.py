from pathlib import Path

import pytest

from dds_server.service.requests.worker import serve
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 10)


@pytest.fixture(autouse=True)
def _queued(site):
    site.ingest(PACKETS)
    site.drop(request_xml(sfdu=False))


def charged(site):
    from dds_server.service.upkeep.status import status

    return status(site.service)["used"]


def refuse(handler, path):
    handler.respond("553 Not allowed.")
    return True


def test_retries_double_their_delay_and_a_final_failure_is_refunded(site, receiver):
    receiver.stop()
    for delay in (30, 60, 120, 240, 480):
        (ticket,) = site.work()
        assert (ticket.state, ticket.due_at - site.clock(), charged(site)) == ("retrying", delay * 10**6, 440)
        site.clock.advance(delay)
    assert (site.work()[0].state, charged(site)) == ("failed", 0)
    assert "Connection refused" in site.dds("requests", "show", 1).out
    receiver.start()
    site.dds("requests", "retry", 1)
    site.clock.now = site.work()[0].due_at
    assert (site.work()[0].state, charged(site)) == ("delivered", 440)


def test_a_server_that_will_not_replace_a_file_gets_the_new_one(site, receiver):
    receiver.on["RNTO"] = lambda handler, path: Path(path).exists() and refuse(handler, path)
    (receiver.folder / "out.dat").write_bytes(b"old")
    site.work()
    assert (receiver.names(), bodies(receiver.wait("out.dat"))) == (["out.dat"], PACKETS)


def test_a_server_that_renames_nothing_keeps_its_old_file(site, receiver):
    receiver.on["RNTO"] = refuse
    (receiver.folder / "out.dat").write_bytes(b"old")
    assert site.work()[0].state == "retrying"
    assert (receiver.names(), receiver.wait("out.dat")) == (["out.dat"], b"old")


def test_a_rename_whose_reply_is_lost_is_repeated(site, receiver):
    def silently(handler, path):
        Path(handler._rnfr).rename(path)
        handler.close()
        return receiver.on.pop("RNTO")

    receiver.on["RNTO"] = silently
    assert site.work()[0].state == "retrying"
    site.clock.advance(30)
    assert (site.work()[0].state, charged(site), receiver.names()) == ("delivered", 440, ["out.dat"])


def test_a_short_file_is_never_renamed_though_the_server_said_complete(site, receiver):
    receiver.on["SIZE"] = lambda handler, path: Path(path).write_bytes(b"short") and False
    assert site.work()[0].state == "retrying"
    assert "out.dat" not in receiver.names()


def test_a_worker_that_lost_its_lease_cannot_finish(site, receiver):
    old = site.service.queue.claim()
    assert site.service.queue.claim() is None
    site.clock.advance(11)
    assert site.work()[0].state == "delivered"
    (receiver.folder / "out.dat").unlink()
    serve(site.service, old)
    assert (receiver.names(), charged(site)) == ([], 440)


def test_a_request_cancelled_during_its_upload_gets_no_name(site, receiver):
    from dds_server.service.requests import history

    receiver.on["SIZE"] = lambda handler, path: history.cancel(site.service, 1)
    assert (site.work()[0].state, receiver.names(), charged(site)) == ("cancelled", [], 0)


def test_a_link_cannot_lead_a_request_out_of_a_folder_target(site, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "disk" / "way").symlink_to(site.folder)
    site.alice(targets={"disk": {"url": (tmp_path / "disk").as_uri()}})
    site.drop(request_xml(target="disk", directory="way"))
    assert site.work()[1].state == "retrying"
    assert not (site.folder / "out.dat").exists()


def test_a_retry_never_replaces_a_newer_file_of_the_same_name(site, receiver):
    receiver.stop()
    site.work()
    receiver.start()
    site.drop(request_xml(sfdu=False, SampleRate=5), request_xml(filename="other"))
    assert [ticket.state for ticket in site.work()] == ["retrying", "queued", "delivered"]
    site.clock.advance(30)
    site.work()
    assert bodies(receiver.wait("out.dat")) == PACKETS[::5]
