"""Small files of kinds that are easily misread. They lie beside the real samples, with their packets' digests."""

import hashlib
import json
import random
import socket
import time

import pytest

from tests.support.link import in_pieces
from tests.support.machine import eventually, sample
from tests.support.wire import bodies

FRAMES = [
    "uslp.frames",
    "ocf-on-one-channel.cadus",
    "long-randomiser.cadus",
    "secondary-header.frames",
    "standing-count.frames",
    "idle-octets.frames",
    "console-text.frames",
]
OTHERS = ["ax25.kiss", "cosmos.log.bin", "dump.pkts", "reused-fragment-id.pcap"]


def fault(name):
    return sample("../faults") / name


def holds_what_was_sent(site, name):
    packets = sorted(bodies(site.export("0-2046")))
    found = {"packets": len(packets), "sha256": hashlib.sha256(b"".join(packets)).hexdigest()}
    return found.items() <= json.loads(fault("expected.json").read_text())[name].items()


def use_the_guessed_table(site, name):
    guess = site.dds("profile", "guess", fault(name)).out
    site.profile(fault("mission.toml").read_text() + guess[guess.index("[frames]") :].partition("\n[packets")[0])
    return site.service.config().profile.frames


@pytest.mark.parametrize("name", [*FRAMES, *OTHERS])
def test_each_file_gives_the_packets_that_went_into_it(site, name):
    site.profile(fault("mission.toml").read_text())
    site.dds("ingest", fault(name), status=None)
    assert holds_what_was_sent(site, name)


def test_noisy_frames_are_guessed_with_their_true_length(site):
    table = use_the_guessed_table(site, "noisy.frames")
    assert (table.length, table.trailer) == (2048, 2)


def datagrams(data, stride):
    """A frame in each, and any line of text that follows it in one of its own."""
    at = 0
    while at < len(data):
        is_frame = data[at : at + 1] == data[:1]
        end = at + stride if is_frame else data.index(data[:2], at)
        yield data[at:end]
        at = end


@pytest.mark.parametrize("name", FRAMES)
def test_frames_give_the_same_over_tcp_and_udp(site, name):
    table, data = use_the_guessed_table(site, name), fault(name).read_bytes()
    site.configure(links={kind: {"listen": f"{kind}://127.0.0.1:0", "format": "frames"} for kind in ("tcp", "udp")})
    server = site.serve("--role", "link")
    expected = json.loads(fault("expected.json").read_text())[name]["packets"]
    with socket.create_connection(("127.0.0.1", server.ports["tcp"]), 30) as connection:
        for piece in in_pieces(data, random.Random(1), (7, 333, 9001)):
            connection.sendall(piece)
    eventually(lambda: site.live("tcp")["packets"] == expected, "all packets over TCP")
    assert holds_what_was_sent(site, name)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for payload in datagrams(data, data.index(data[:4], 4) if name.endswith("cadus") else table.length):
            sender.sendto(payload, ("127.0.0.1", server.ports["udp"]))
            time.sleep(0.001)
    eventually(lambda: site.live("udp")["packets"] == expected, "all packets over UDP")
    assert holds_what_was_sent(site, name)
