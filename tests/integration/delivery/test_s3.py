"""Delivery to a real S3 server."""

import random
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from dds_server.config.settings import Target
from dds_server.delivery.push import probe, push
from dds_server.errors import DamagedArchiveError, DeliveryError
from dds_server.model.result import ResponseFile
from dds_server.service.queue.leases import LeaseLostError
from tests.support.machine import free_port
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 50)
MEGABYTE = random.Random(0).randbytes(1 << 20)
SIZES = pytest.mark.parametrize("megabytes", [0, 1, 5, 17])
KEY = {"url": "s3://team/in", "endpoint": "http://127.0.0.1:9", "access_key_id": "id", "password": "secret"}


def use(site, target):
    site.alice(targets=None)
    site.alice(targets={"home": target})


def deliver(target, chunks, name="out.dat", **options):
    push(Target(**target), (), [ResponseFile(name, lambda: iter(chunks))], tag="1", **options)


@pytest.mark.slow
def test_a_running_server_delivers_with_a_key_that_may_only_upload(site, bucket):
    site.ingest(PACKETS)
    use(site, bucket.target())
    server = site.serve()
    server.send(request_xml(sfdu=False, directory="2014/hk"), request_xml(821, "none.dat"))
    assert [request["state"] for request in site.settled(2)] == ["delivered", "error"]
    assert bucket.names() == ["in/2014/hk/out.dat", "in/none.dat"]
    assert bodies(bucket.read("in/2014/hk/out.dat")) == PACKETS
    assert "uploader-secret" not in server.log


@pytest.mark.slow
@SIZES
def test_an_object_replaces_the_one_of_its_name(bucket, megabytes):
    deliver(bucket.target(), [b"old"])
    deliver(bucket.target(), [MEGABYTE] * megabytes)
    assert bucket.names() == ["in/out.dat"]
    assert bucket.read("in/out.dat") == MEGABYTE * megabytes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a b+c.dat", "50%25#?&=.dat", "Größe~[1]*.dat", "..x"])
def test_a_name_stays_as_it_is(bucket, name):
    deliver(bucket.target(prefix="a%20b//c/"), [b"data"], name)
    assert bucket.names() == [f"a b/c/{name}"]


@pytest.mark.slow
@SIZES
def test_a_file_that_cannot_be_made_to_its_end_leaves_the_old_object_and_no_parts(bucket, megabytes):
    def failing():
        yield from [MEGABYTE] * megabytes
        raise DamagedArchiveError("a segment is damaged")

    deliver(bucket.target(), [b"old"])
    with pytest.raises(DamagedArchiveError):
        deliver(bucket.target(), failing())
    assert (bucket.names(), bucket.read("in/out.dat")) == (["in/out.dat"], b"old")


@pytest.mark.slow
@SIZES
def test_nothing_appears_for_a_request_that_was_cancelled_meanwhile(bucket, megabytes):
    def cancelled():
        raise LeaseLostError("cancelled")

    with pytest.raises(LeaseLostError):
        deliver(bucket.target(), [MEGABYTE] * megabytes, confirm=cancelled)
    assert bucket.names() == []


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", [1, 6])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"key": "reader"}, "AccessDenied"),
        ({"password": "wrong"}, "SignatureDoesNotMatch"),
        ({"access_key_id": "nobody"}, "InvalidAccessKeyId"),
    ],
)
def test_a_refusal_is_given_in_the_services_words(bucket, keys, cause, megabytes):
    with pytest.raises(DeliveryError, match=rf"^uploading out.dat to http://127.0.0.1:\d+: {cause}: \w"):
        deliver(bucket.target(**keys), [MEGABYTE] * megabytes)
    assert bucket.names() == []


@pytest.mark.slow
def test_a_delivery_is_retried_until_the_key_is_right_and_charged_once(site, bucket):
    site.ingest(PACKETS)
    secret = site.file("secret", "stale\n")
    use(site, bucket.target())
    site.alice(targets={"home": {"password": None, "password_file": "secret"}})
    site.drop(request_xml(sfdu=False))
    assert site.work()[0].state == "retrying"
    secret.write_text("uploader-secret\n")
    site.clock.advance(30)
    (ticket,) = site.work()
    assert (ticket.state, ticket.attempts, ticket.size) == ("delivered", 2, len(bucket.read("in/out.dat")))


@pytest.mark.slow
def test_a_certificate_is_verified(bucket):
    target = bucket.target(endpoint=f"https://127.0.0.1:{bucket.server.ports['s3.port.https']}")
    with pytest.raises(DeliveryError, match="InvalidCertificate"):
        deliver(target, [b"data"])
    deliver(target | {"ca_file": bucket.server.certificate}, [b"data"])
    assert bucket.read("in/out.dat") == b"data"


@pytest.mark.slow
@pytest.mark.parametrize(
    "variable",
    ["AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_SESSION_TOKEN", "AWS_PROXY_URL", "AWS_BUCKET"],
)
def test_settings_for_other_programs_do_not_apply(site, bucket, monkeypatch, variable):
    monkeypatch.setenv(variable, f"http://127.0.0.1:{free_port()}")
    deliver(bucket.target(), [b"data"])
    assert bucket.read("in/out.dat") == b"data"


@pytest.mark.slow
def test_check_tries_the_target_and_leaves_nothing(site, bucket):
    use(site, bucket.target())
    assert "works" in site.dds("check", "--targets").out
    assert bucket.names() == []
    use(site, bucket.target(url="s3://missing/in"))
    (tried,) = site.dds("check", "--targets", "--json", status=1).json["targets"]
    assert "dds-check.TMP" in tried["fault"]


def test_a_service_that_is_down_or_silent_is_named():
    with pytest.raises(DeliveryError, match=r"out.dat to http://127.0.0.1:\d+: Connection refused$"):
        deliver(KEY | {"endpoint": f"http://127.0.0.1:{free_port()}"}, [b"data"])
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(DeliveryError, match=r": timed out$"):
        deliver(KEY | {"endpoint": f"http://127.0.0.1:{silent.getsockname()[1]}"}, [b"data"], timeout=0.2)


class Gateway(BaseHTTPRequestHandler):
    """Takes whole objects but no parts; or, below /guarded, sends everyone to a page for signing in."""

    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(self.headers)
        if self.path.startswith("/guarded"):
            self.send_response(303)
            self.send_header("Location", "/sign-in")
        else:
            self.send_response(403 if self.command == "POST" else 200)
            self.send_header("ETag", '"5f3a-264"' if self.path == "/sign-in" else f'"{"a" * 32}"')
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_PUT = do_POST = do_DELETE = answer


@pytest.fixture
def gateway():
    with ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        server.seen = []
        server.target = KEY | {"endpoint": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_a_page_that_an_upload_is_redirected_to_is_no_delivery(gateway):
    with pytest.raises(DeliveryError, match=r": the reply does not confirm an S3 upload$"):
        deliver(gateway.target | {"url": "s3://guarded/in"}, [b"data"])


def test_check_finds_a_service_that_refuses_large_objects(gateway):
    with pytest.raises(DeliveryError, match="HTTP 403"):
        probe(Target(**gateway.target), "1", 20)


def test_another_programs_encryption_key_is_neither_used_nor_given_away(gateway, monkeypatch):
    monkeypatch.setenv("AWS_SERVER_SIDE_ENCRYPTION", "sse-c")
    monkeypatch.setenv("AWS_SSE_CUSTOMER_KEY_BASE64", "a2tr" * 10 + "a2s=")
    with pytest.raises(DeliveryError, match="unset AWS_SERVER_SIDE_ENCRYPTION"):
        deliver(gateway.target, [b"data"])
    assert gateway.seen == []


@pytest.mark.parametrize("variable", ["AWS_REQUEST_PAYER", "AWS_UNSIGNED_PAYLOAD", "AWS_S3_EXPRESS"])
def test_another_programs_switches_do_not_apply(gateway, monkeypatch, variable):
    monkeypatch.setenv(variable, "true")
    deliver(gateway.target, [b"data"])
    (headers,) = gateway.seen
    assert (headers["x-amz-request-payer"], len(headers["x-amz-content-sha256"])) == (None, 64)


def test_a_panic_of_the_library_is_a_fault_of_the_delivery():
    target = Target(**KEY).model_copy(update={"endpoint": "http://127.0.0.1:90000"})
    with pytest.raises(DeliveryError, match="InvalidPort"):
        probe(target, "1", 20)


def test_an_empty_secret_is_never_tried(monkeypatch):
    monkeypatch.setenv("SECRET", "")
    with pytest.raises(DeliveryError, match="the secret key is empty"):
        deliver(KEY | {"password": None, "password_env": "SECRET"}, [b"data"])


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"access_key_id": None}, "needs access_key_id"),
        ({"password": None}, "needs access_key_id, and the secret key"),
        ({"endpoint": None}, "needs the service's endpoint"),
        ({"endpoint": "http://127.0.0.1:90000"}, "endpoint: Port out of range"),
        ({"endpoint": "127.0.0.1:9000"}, "endpoint: must be an address"),
        ({"endpoint": "http://id:secret@127.0.0.1"}, "with no key in it"),
        ({"url": "s3://127.0.0.1:9000/team"}, "the server goes in endpoint"),
        ({"url": "s3://team/a/../b"}, "may not hold . or .."),
        ({"url": "ftp://127.0.0.1/"}, "apply to an s3:// url only"),
    ],
)
def test_a_target_that_cannot_work_is_refused_with_the_configuration(site, keys, fault):
    use(site, {key: value for key, value in (KEY | keys).items() if value})
    assert fault in site.dds("check", status=2).err
