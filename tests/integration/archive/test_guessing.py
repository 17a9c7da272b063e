"""`dds profile guess` and `dds init --from`, on files whose layout only the test knows."""

import bz2
import gzip
import os
import random
import struct
import tomllib

import pytest

from tests.integration.archive.test_wrappers import tarred, zipped
from tests.support.link import Link, ethernet, ipv4, pcap, udp
from tests.support.site import dds
from tests.support.wire import DAY_START, iso, packet, records, space_packet

EPOCHS = {1958: -378691200, 1970: 0, 2000: 946684800, 2010: 1262304000}


def cuc(epoch, order=">"):
    return lambda time: struct.pack(f"{order}IH", int(time) - EPOCHS[epoch], int(time % 1 * 65536))


def cds(time):
    return struct.pack(">HIH", int(time - EPOCHS[1958]) // 86400, int(time % 86400 * 1000), int(time % 1 * 1e6) % 1000)


HEADERS = {
    "CUC since 1958": cuc(1958),
    "CUC since 2010": cuc(2010),
    "little-endian": cuc(1970, "<"),
    "CDS": cds,
    "milliseconds": lambda time: struct.pack(">IH", int(time) - EPOCHS[2000], int(time % 1 * 1000)),
    "microseconds": lambda time: struct.pack(">II", int(time), int(time % 1 * 10**6)),
    "64 bits": lambda time: struct.pack(">Q", int(time * 10**6)),
    "a P-field": lambda time: b"\x2e" + cuc(2000)(time),
    "PUS-A": lambda time: b"\x10\x03\x19\x00" + cuc(2000)(time),
    "PUS-C": lambda time: b"\x20\x03\x19\x00\x01\x00\x00" + cuc(2000)(time),
    "a date": lambda time: struct.pack(
        ">H5BH", 2014, 11, 12, 0, int(time % 3600) // 60, int(time % 60), int(time % 1 * 1000)
    ),
}


def traffic(header, crc=False):
    generator = random.Random(1)
    times = [DAY_START + 2.37 * number + generator.random() for number in range(300)]
    made = [
        space_packet(300 + n % 3, n // 3, header(time) + bytes([n % 3 + 1, 0]) + generator.randbytes(n % 40), crc=crc)
        for n, time in enumerate(times)
    ]
    return times, made


def install(tmp_path, content, *options):
    """The guessed profile, and the records of an installation that is made with it."""
    path, config = tmp_path / "pass.dat", tmp_path / "site" / "dds.toml"
    path.write_bytes(content)
    os.utime(path, (DAY_START + 40 * 86400,) * 2)
    dds("init", config.parent, "--from", path, *options)
    dds("--config", config, "ingest", path)
    dds("--config", config, "export", "0-2046", "--out", tmp_path / "out")
    text = (config.parent / "mission.toml").read_text()
    assert dds("profile", "guess", path, *options).out == text
    return text, records((tmp_path / "out").read_bytes())


@pytest.mark.parametrize("name", HEADERS)
def test_a_time_code_is_found_with_its_epoch_and_fraction(tmp_path, name):
    times, sent = traffic(HEADERS[name], crc=name.startswith("PUS"))
    text, found = install(tmp_path, b"".join(sent))
    assert [body for _, body in found] == sent
    assert [header[0] + header[1] / 10**6 for header, _ in found] == pytest.approx(times, abs=0.001, rel=0)
    profile = tomllib.loads(text)
    assert (profile["extends"], profile["packets"]["crc"]) == (
        (name.lower(), True) if "PUS" in name else ("ccsds", False)
    )


FORMS = {
    "CADUs": lambda sent: Link(892, True, True, extra=4, marked=True, randomised=True, symbols=128).file(sent),
    "a prefix": lambda sent: b"".join(struct.pack(">I", len(one)) + one for one in sent),
    "hex in a ZIP": lambda sent: zipped({"a.hex": "\n".join(one.hex(" ") for one in sent)}),
    "frames in a tar.bz2": lambda sent: bz2.compress(tarred({"a": Link().file(sent)})),
    "a capture": lambda sent: gzip.compress(
        pcap(((DAY_START + 999) * 10**6, ethernet(ipv4(udp(one)))) for one in sent)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_wrapping_is_found(tmp_path, form):
    _, sent = traffic(cuc(2000))
    _, found = install(tmp_path, FORMS[form](sent))
    assert ([body for _, body in found], found[0][0][0]) == (sent, DAY_START)


@pytest.mark.parametrize(("options", "start"), [((), 40 * 86400), (("--around", iso(DAY_START)), 0)])
def test_a_clock_from_power_on_is_marked_as_assumed(tmp_path, options, start):
    sent = [space_packet(5, count, struct.pack(">IH", 7000 + count, 0) + b"data") for count in range(50)]
    text, found = install(tmp_path, b"".join(sent), *options)
    assert "# The epoch is assumed, so that the data starts at" in text
    assert [header[0] for header, _ in found] == list(range(DAY_START + start, DAY_START + start + 50))


def test_a_service_after_the_time_separate_counters_and_an_odd_apid_are_found(tmp_path):
    generator = random.Random(2)
    sent = [packet(820, n // 2 + 5000 * (n % 2), DAY_START + n, p1=n % 2) for n in range(200)]
    sent += [space_packet(9, count, generator.randbytes(20)) for count in range(40)]
    keys = tomllib.loads(install(tmp_path, b"".join(sent))[0])["packets"]
    assert keys["service"] == {"type": 13, "subtype": 14}
    assert keys["by_apid"] == {"9": {"time": {"code": "none"}}, "820": {"counter": {"offset": 16, "bits": 16}}}


def test_packets_with_no_time_are_given_none(tmp_path):
    generator = random.Random(3)
    sent = [space_packet(5 + n % 2, n // 2, b"reading %5d" % generator.randrange(10**5)) for n in range(200)]
    assert tomllib.loads(install(tmp_path, b"".join(sent))[0])["packets"]["time"] == {"code": "none"}


@pytest.mark.parametrize("content", [b"", b"a note\n", random.Random(4).randbytes(50_000)], ids=len)
def test_nothing_is_made_of_a_file_with_no_packets(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert dds("profile", "guess", tmp_path / "file", status=1).out == ""
    assert "file: it " in dds("init", tmp_path / "site", "--from", tmp_path / "file", status=1).err
    assert not (tmp_path / "site").exists()
    dds("init", tmp_path / "site", status=2)
