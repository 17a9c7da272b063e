"""One connection for several deliveries."""

import getpass

import pytest

from dds_server.config.settings import Target
from dds_server.delivery import lingering as module
from dds_server.delivery.lingering import Lingering
from dds_server.delivery.push import push
from dds_server.errors import DeliveryError
from dds_server.model.result import ResponseFile
from dds_server.service.requests.dispatch import running_workers
from tests.support import receivers
from tests.support.machine import eventually
from tests.support.wire import request_xml, series

PLACES = [("a", "b"), (), ("a",), ("c",), ("a", "b")]


@pytest.fixture
def lingering():
    kept = Lingering(linger=600)
    yield kept
    kept.close_all()


def send(lingering, target, name, folders=()):
    file = ResponseFile(name, lambda: iter([name.encode()]))
    push(Target(**target), folders, [file], tag=name, lingering=lingering)


def count(receiver, command):
    return [sent for sent, _ in receiver.commands].count(command)


def refuse(handler, argument):
    handler.respond("550 Not allowed.")
    return True


def each_lands_in_its_own_folder(lingering, target, root):
    for number, folders in enumerate(PLACES):
        send(lingering, target, str(number), folders)
    found = {path.relative_to(root).parts: path.read_text() for path in root.rglob("*") if path.is_file()}
    assert found == {(*folders, str(number)): str(number) for number, folders in enumerate(PLACES)}


@pytest.mark.parametrize(("path", "below"), [("", ""), ("/", ""), ("/in", "in"), ("/~/in", "in")])
def test_one_ftp_login_serves_deliveries_to_different_folders(lingering, receiver, path, below):
    target = receiver.target | {"url": receiver.target["url"].rstrip("/") + path}
    each_lands_in_its_own_folder(lingering, target, receiver.folder / below)
    assert count(receiver, "PASS") == 1


@pytest.mark.parametrize("command", ["PWD", "NOOP"])
def test_a_server_that_refuses_the_way_back_gets_new_logins(lingering, receiver, command):
    receiver.on[command] = refuse
    each_lands_in_its_own_folder(
        lingering, receiver.target | {"url": receiver.target["url"].rstrip("/")}, receiver.folder
    )
    assert count(receiver, "PASS") > 1


def test_one_ssh_login_serves_deliveries_to_different_folders(lingering, tmp_path):
    with receivers.sshd(tmp_path) as port:
        target = {
            "url": f"sftp://{getpass.getuser()}@127.0.0.1:{port}{tmp_path}/in",
            "private_key": tmp_path / "user",
            "host_key": (tmp_path / "host.pub").read_text(),
        }
        each_lands_in_its_own_folder(lingering, target, tmp_path / "in")
        lingering.close_all()
    assert (tmp_path / "sshd.log").read_text().count("Accepted publickey") == 1


def test_a_local_folder_takes_deliveries_to_different_folders(lingering, tmp_path):
    each_lands_in_its_own_folder(lingering, {"url": f"file://{tmp_path}/in"}, tmp_path / "in")


def test_a_connection_that_the_server_has_closed_is_no_failure(lingering, receiver):
    send(lingering, receiver.target, "first")
    receiver.stop()
    receiver.start()
    send(lingering, receiver.target, "second")
    assert receiver.names() == ["first", "second"]


def test_a_folder_that_the_team_has_moved_is_made_again(lingering, receiver):
    send(lingering, receiver.target, "first", ["in"])
    (receiver.folder / "in").rename(receiver.folder / "done")
    send(lingering, receiver.target, "second", ["in"])
    assert receiver.names() == ["done/first", "in/second"]


def test_a_connection_is_not_used_again_after_a_fault(lingering, receiver):
    receiver.on["RNTO"] = refuse
    with pytest.raises(DeliveryError):
        send(lingering, receiver.target, "first")
    logins = count(receiver, "PASS")
    del receiver.on["RNTO"]
    send(lingering, receiver.target, "second")
    assert (receiver.names(), count(receiver, "PASS")) == (["second"], logins + 1)


def test_another_password_gets_no_open_login_and_ends_it(lingering, receiver):
    send(lingering, receiver.target, "first")
    with pytest.raises(DeliveryError, match="530"):
        send(lingering, receiver.target | {"password": "wrong"}, "second")
    assert (receiver.names(), count(receiver, "QUIT")) == (["first"], 1)


def test_a_host_that_still_counts_the_kept_connection_is_no_failure(lingering, receiver):
    def too_many(handler, argument):
        del receiver.on["USER"]
        handler.respond("421 There are too many connections from your internet address.")
        return True

    send(lingering, receiver.target, "first")
    receiver.on["USER"] = too_many
    send(lingering, receiver.target | {"url": receiver.target["url"] + "other"}, "second")
    assert receiver.names() == ["first", "other/second"]


def test_a_refused_login_is_tried_once_if_no_connection_was_kept(lingering, receiver):
    with pytest.raises(DeliveryError, match="530"):
        send(lingering, receiver.target | {"password": "wrong"}, "first")
    assert count(receiver, "PASS") == 1


def test_an_old_login_is_made_again(lingering, receiver, monkeypatch):
    monkeypatch.setattr(module, "LONGEST_USE", 0)
    send(lingering, receiver.target, "first")
    send(lingering, receiver.target, "second")
    assert count(receiver, "PASS") == 2


def test_workers_log_out_when_nothing_more_comes(site, receiver):
    site.ingest(series(820, 10))
    site.drop(request_xml())
    with running_workers(site.service):
        receiver.wait("out.dat")
        eventually(lambda: count(receiver, "QUIT") == 1, "the logout")


def test_an_sftp_service_that_has_ended_on_an_open_connection_is_no_failure(lingering, tmp_path):
    with receivers.sshd(tmp_path, settings="ChannelTimeout session:*=1s\nLogLevel VERBOSE") as port:
        target = {
            "url": f"sftp://{getpass.getuser()}@127.0.0.1:{port}{tmp_path}/in",
            "private_key": tmp_path / "user",
            "host_key": (tmp_path / "host.pub").read_text(),
        }
        send(lingering, target, "first")
        eventually(lambda: "Close session" in (tmp_path / "sshd.log").read_text(), "the end of the session")
        send(lingering, target, "second")
        lingering.close_all()
    assert sorted(path.name for path in (tmp_path / "in").iterdir()) == ["first", "second"]
