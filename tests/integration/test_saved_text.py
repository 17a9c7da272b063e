"""Text as people save and type it gives what clean text gives."""

import os
import re
import subprocess
import unicodedata

import pytest

from dds_server.config.loading import load
from dds_server.errors import FormatError
from dds_server.formats.esa.correlation import read_pairs
from dds_server.formats.esa.pic import parse_pic
from dds_server.formats.text import decode
from dds_server.formats.times import parse_time
from tests.integration.archive.test_commands import command
from tests.support import wire
from tests.support.site import DDS, cheap_hash
from tests.support.wire import DAY_START, request_xml, series

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be with no mark": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "blank lines and cr": lambda text: f"\n\n{text}\n\n".replace("\n", "\r").encode(),
}
saved = pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
PACKETS, PASSWORD = series(820, 10), "Süß€"
REQUEST = request_xml(password=PASSWORD, comment="Überflug", filter=wire.between(DAY_START + 2, DAY_START + 5)).decode()
TYPED = {
    "default namespace": lambda text: text.replace("<onlineRequest", '<onlineRequest xmlns="urn:dds"'),
    "upper case": lambda text: re.sub(r"(?<=<)/?\w+|operation", lambda name: name[0].upper(), text),
    "lower case values": lambda text: re.sub("OP_\\w+|TLM|NONE|ALICE", lambda word: word[0].lower(), text),
    "spaces": lambda text: re.sub(r">([^<\s][^<]*)<", r">\n  \1 <", text),
    "hexadecimal": lambda text: text.replace(">820<", ">0x334<"),
    "day of year": lambda text: text.replace("2014-11-12T", "2014-316 ").replace("Z<", "<"),
    "decomposed accent": lambda text: unicodedata.normalize("NFD", text),
}
REQUESTS = {name: save(REQUEST) for name, save in SAVED.items()} | {
    name: typed(REQUEST).encode() for name, typed in TYPED.items()
}
REQUESTS["wrongly declared"] = REQUEST.replace('"1.0"', '"1.0" encoding="UTF-16"').encode()


@pytest.mark.parametrize("data", REQUESTS.values(), ids=REQUESTS)
def test_a_request(site, receiver, data):
    site.alice(request_password=cheap_hash(PASSWORD))
    site.ingest(PACKETS)
    site.drop(data)
    site.work()
    response = wire.Sfdu((receiver.folder / "out.dat").read_bytes())
    assert wire.bodies(response.data) == PACKETS[2:5]
    assert unicodedata.normalize("NFC", response.field("general/comment")).strip() == "Überflug"


@saved
def test_a_cluster_request(site, save):
    site.configure(server={"mission": "cluster"})
    text = '! Überflug\nrequest /sc=2 /since=2001-02-03  edi.nsd "home:a"\n'
    (found,) = site.service.dialect.parse(save(text), "REQUEST.DDS", site.service.config(), "ALICE", 0)
    assert (found.refusal, found.request.source, found.request.destination.filename) == (None, "EDI", "a02")
    assert found.request.filter.value == 981158400 * 10**6


@saved
def test_the_configuration_a_profile_and_pic_dat(site, save):
    site.file("pic.dat", save("# Größe\n3\t25\t0x11\t8\t-1\t0\n"))
    site.file("own.toml", save('Extends = "Rosetta"\n[Packets]\nidentifiers = "pic.dat"\n[apids]\n0x334 = " Höhe "\n'))
    site.file("dds.toml", save('# für uns\n[Server]\nMission = " own.toml "\n'))
    site.dds("account", "add", "BOB", stdin=save(f"{PASSWORD}\n"))
    config = load(site.path)
    (identifier,) = config.profile.packets.identifiers
    assert (config.profile.apids[820], identifier.p1.offset, list(config.settings.accounts)) == ("Höhe", 17, ["BOB"])


@saved
def test_a_command_table(site, save):
    table = f"Bericht\nName;Description;Uplink Time;Packet\n;;;\nZ1;Tür;2014-11-12 00:00;{command(1).hex()}\n"
    assert site.ingest(save(table))["stored"] == 1
    assert site.export("CMDH")[46:] == command(1)
    assert b"T\\xfcr" in site.export("CMDPB")


@pytest.mark.parametrize(
    ("text", "micros"),
    [
        ("2014-11-12", 0),
        ("2014-11-12 08:35:00", 30900_000000),
        ("2014-11-12T10:05:00+01:30", 30900_000000),
        ("2014-316T08:35:00.1234567Z", 30900_123456),
        ("2014-11-12T23:59:60Z", 86399_999999),
    ],
)
def test_times(text, micros):
    assert parse_time(text) == DAY_START * 10**6 + micros


def test_an_ambiguous_date_is_refused_wherever_it_is_typed(site, receiver):
    with pytest.raises(FormatError, match="ambiguous"):
        parse_time("03/04/2014")
    assert "ambiguous" in site.dds("catalogue", "--since", "03/04/2014", status=2).err
    site.drop(request_xml(filter=wire.leaf("SourcePktsGenTime", "GTE", "03/04/2014")))
    (ticket,) = site.work()
    assert (ticket.error_number, "ambiguous" in ticket.refusal.detail) == (6, True)


def test_a_stray_octet_does_not_spoil_utf_8():
    assert decode("Größe ".encode() + "é".encode("cp1252")) == "Größe é"


def test_a_spreadsheets_error_is_no_comment_and_its_rounding_is_refused():
    with pytest.raises(FormatError, match="line 3, column obt"):
        read_pairs(b"obt,utc\n# a comment\n#VALUE!,2014-11-12\n")
    with pytest.raises(FormatError, match="line 1, type"):
        parse_pic("#N/A\t25\t17\t8\n")
    with pytest.raises(FormatError, match="lost its last digits"):
        read_pairs(b"obt,utc\n3.74E+08,2014-11-12\n")
    assert read_pairs(b"obt,utc\n3.743712005E+08,2014-11-12\n") == [(374371200.5, DAY_START * 10**6)]


@pytest.mark.slow
def test_a_terminal_that_lacks_a_letter_still_gets_its_report(site):
    site.profile('extends = "rosetta"\n[apids]\n820 = "Höhe"')
    site.ingest(PACKETS)
    plain = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert b"H\\xf6he" in subprocess.check_output([*DDS, "catalogue", "--config", site.path], env=plain)
