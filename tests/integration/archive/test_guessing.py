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
from tests.support.machine import sample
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


def guess(tmp_path, sent, *options, name="pass.dat", modified=DAY_START + 40 * 86400):
    """The profile as text, and its table of packets."""
    path = tmp_path / name
    path.write_bytes(b"".join(sent))
    os.utime(path, (modified, modified))
    text = dds("profile", "guess", path, *options).out
    return text, tomllib.loads(text)["packets"]


def with_noise(headers, apid=7, counts=None, **options):
    """One APID's packets, each with random data after its header."""
    generator = random.Random(5)
    numbered = zip(counts or range(len(headers)), headers, strict=True)
    return [space_packet(apid, count, header + generator.randbytes(30), **options) for count, header in numbered]


def seconds(number, step, first=DAY_START - EPOCHS[2000], order="big"):
    return [(first + step * index).to_bytes(4, order) for index in range(number)]


@pytest.mark.parametrize("options", [(), ("--around", iso(DAY_START))])
def test_a_constant_is_no_clock_even_if_it_spells_the_right_date(tmp_path, options):
    sent = with_noise([one + bytes(2) for one in seconds(50, 0)])
    assert guess(tmp_path, sent, *options)[1]["time"] == {"code": "none"}


@pytest.mark.parametrize("first", [0x1B010320, 0x10010320, 0x200318F0, 0x2A0318FF])
def test_seconds_that_spell_a_report_are_no_pus_header(tmp_path, first):
    text, keys = guess(tmp_path, with_noise(seconds(40, 15, first)))
    assert (tomllib.loads(text)["extends"], keys["time"]["offset"]) == ("ccsds", 6)


def test_one_matching_packet_makes_no_pus_header(tmp_path):
    headers = [bytes([0x21, 40 + number % 7, 9]) for number in range(50)] + [b"\x21\x03\x19"]
    assert tomllib.loads(guess(tmp_path, with_noise(headers))[0])["extends"] == "ccsds"


@pytest.mark.parametrize("crc", [False, True])
def test_a_fraction_fits_in_the_shortest_packets(tmp_path, crc):
    times = seconds(200, 1)
    short = [space_packet(10, count, time + b"\0\1", crc=crc) for count, time in enumerate(times)]
    long = with_noise([time + (9000 + 14 * count).to_bytes(2) for count, time in enumerate(times)], 11, crc=crc)
    _, found = install(tmp_path, b"".join(one + other for one, other in zip(short, long, strict=True)))
    assert [(header[0], header[-1]) for header, body in found if body[1] == 10] == [
        (DAY_START + n, 0) for n in range(200)
    ]


def test_a_count_that_is_shared_with_other_apids_still_orders_the_packets(tmp_path):
    counts = [330 * number + number % 7 for number in range(100)]
    sent = with_noise(seconds(100, 10, DAY_START, "little"), counts=counts, secondary=False)
    _, found = install(tmp_path, b"".join(sent))
    assert [header[:2] for header, _ in found] == [(DAY_START + 10 * number, 0) for number in range(100)]


def test_seconds_at_another_offset_are_found_in_one_apid(tmp_path):
    _, found = install(tmp_path, b"".join(with_noise([b"\xca\xfe\x00\x81" + one for one in seconds(100, 4)])))
    assert [header[0] for header, _ in found] == list(range(DAY_START, DAY_START + 400, 4))


def test_a_field_that_makes_false_gaps_gives_way_to_the_next_clock(tmp_path):
    """The first rises, but is 200 s early in every other packet of each second hundred."""
    early = [
        (DAY_START - EPOCHS[2000] + 2 * number - 200 * (number % 2 and number // 100 % 2)).to_bytes(4)
        for number in range(400)
    ]
    sent = with_noise([one + b"\xff\xff" + other for one, other in zip(early, seconds(400, 2), strict=True)])
    assert guess(tmp_path, sent)[1]["time"]["offset"] == 12


def test_a_clock_that_fails_its_trial_is_named_but_not_used(tmp_path):
    rising = seconds(300, 3)
    text, keys = guess(tmp_path, with_noise(rising + rising[230:270]))
    assert keys["time"] == {"code": "none"}
    assert "its times do not follow the counts (APID 7)" in text.replace("\n# ", " ")
    assert '\n# time = { code = "cuc", offset = 6,' in text


def test_an_apid_that_would_make_ingest_refuse_the_file_gets_no_time(tmp_path):
    generator = random.Random(6)
    scattered = [one if number % 2 else generator.randbytes(4) for number, one in enumerate(seconds(60, 2))]
    sent = with_noise(seconds(100, 2), 1) + with_noise(seconds(100, 2), 2) + with_noise(scattered, 3)
    text, found = install(tmp_path, b"".join(sent))
    assert (len(found), tomllib.loads(text)["packets"]["by_apid"]) == (260, {"3": {"time": {"code": "none"}}})


NOON, MIDNIGHT = "2000-01-01T12:00:00+00:00", "2000-01-01T00:00:00+00:00"


@pytest.mark.parametrize(
    ("name", "around", "epoch"),
    [
        ("pass.dat", "2014-11-12T15:00:00", NOON),
        ("pass.dat", "2014-11-12T03:10", MIDNIGHT),
        ("pass.dat", "2014-11-12", MIDNIGHT),
        ("pass.dat", "2014-12-01T15:00", MIDNIGHT),
        ("pass.dat", None, "2010-01-01T00:00:00+00:00"),
        ("pass_2014-11-12.dat", None, MIDNIGHT),
        ("tm20141112T150000Z.dat", None, NOON),
        ("F7_L0_2014_316_15_02_V01.tlm", None, NOON),
        ("2014316.dat", None, MIDNIGHT),
        ("12Nov2014.dat", None, MIDNIGHT),
        ("serial_20141399.dat", None, "2010-01-01T00:00:00+00:00"),
        ("pass_2024-11-12.dat", "2014-11-12T15:00", NOON),
    ],
)
def test_the_epoch_follows_around_then_the_name_then_the_date_of_the_file(tmp_path, name, around, epoch):
    sent = with_noise(seconds(100, 2, DAY_START - EPOCHS[2000] + 3 * 3600))
    options = ("--around", around) if around else ()
    _, keys = guess(tmp_path, sent, *options, name=name, modified=DAY_START + 11 * 365 * 86400)
    assert keys["time"]["epoch"].isoformat() == epoch


@pytest.mark.parametrize(
    ("around", "epoch", "remark"),
    [
        ("2014-11-12", "1980-01-01", ""),
        ("2014-11-17", "1980-01-06", ""),
        ("2014-11-02", "1980-01-06", "That is 14 whole"),
    ],
)
def test_the_epoch_of_cfs_is_told_from_that_of_gps_and_a_poor_fit_is_named(tmp_path, around, epoch, remark):
    since_1980 = DAY_START + 3600 - 315532800
    text, keys = guess(tmp_path, with_noise(seconds(100, 2, since_1980)), "--around", around)
    assert keys["time"]["epoch"].date().isoformat() == epoch
    assert (remark in text, "whole days from --around" in text) == (True, bool(remark))


def test_a_files_own_records_count_above_its_name(tmp_path):
    _, sent = traffic(cuc(2000))
    _, keys = guess(tmp_path, [FORMS["a capture"](sent)], name="2024-11-12.pcap.gz")
    assert keys["time"]["epoch"].isoformat() == MIDNIGHT


def test_init_prints_what_it_assumed_and_the_alternatives(tmp_path):
    pairs = zip(seconds(100, 2), seconds(100, 10), strict=True)
    (tmp_path / "pass").write_bytes(b"".join(with_noise([one + b"\xff\xff" + other for one, other in pairs])))
    printed = dds("init", tmp_path / "site", "--from", tmp_path / "pass", "--around", "2014-11-12").out
    assert "The epoch is assumed: 2000-01-01T00:00:00Z" in printed
    assert "2000-01-01T12:00:00Z instead, they would run from 2014-11-12T12:00:00Z to 2014-11-12T12:03:18Z" in printed
    assert "The next best clock would run from 2014-11-12T00:00:00Z to 2014-11-12T00:16:30Z" in printed


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("seconds-like-pus.pkts", lambda time: time["offset"] == 6),
        ("short-fraction.pkts", lambda time: time["fine"] in (0, 2)),
        ("no-clock.pkts", lambda time: time == {"code": "none"}),
        ("data-like-a-clock.pkts", lambda time: time.get("offset", 8) == 8 and "byte_order" not in time),
        (
            "shared-count.pkts",
            lambda time: (time["offset"], time["byte_order"], time["epoch"].year) == (6, "little", 1970),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_invite_a_wrong_clock_get_none_such(tmp_path, name, right):
    if not (path := sample(f"../faults/{name}")).exists():
        pytest.skip(f"no {path}")
    text, keys = guess(tmp_path, [path.read_bytes()], modified=DAY_START + 12 * 365 * 86400)
    assert right(keys["time"]), text
    assert tomllib.loads(text)["extends"] == "ccsds"


def test_the_epoch_of_gps_is_not_taken_if_it_puts_the_data_days_after_its_file(tmp_path):
    since_1980 = DAY_START + 3600 - 315532800
    _, keys = guess(tmp_path, with_noise(seconds(100, 2, since_1980)), modified=DAY_START + 86400)
    assert keys["time"]["epoch"].date().isoformat() == "1980-01-01"
