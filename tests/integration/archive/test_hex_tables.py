"""Packets in hexadecimal in one column of a table."""

import csv
import io

import pytest

from tests.integration.archive import test_guessing
from tests.integration.archive.test_recorders import ax25
from tests.integration.archive.test_wrappers import SENT, faults
from tests.support.wire import DAY_START, bodies, iso


def table(heading, row, sent=SENT, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([*heading, *(row(number, one) for number, one in enumerate(sent))])
    return text.getvalue().encode()


def usual_row(number, one):
    return [iso(DAY_START + number), 820, one.hex(), "Kiruna"]


HEADING = [["time", "apid", "packet", "station"]]
TABLES = {
    "in the middle": table(HEADING, usual_row),
    "first": table([["raw", "length"]], lambda n, one: [one.hex().upper(), len(one)]),
    "last": table([["n", "data"]], lambda n, one: [n, "0x" + one.hex()], delimiter="\t"),
    "alone": table([["packet"]], lambda n, one: [one.hex()]),
    "no heading": table([], usual_row),
    "titles, semicolons": table([["Pass 17, 2014-11-12 08:35:00"], [], *HEADING], usual_row, delimiter=";"),
    "quoted": table(HEADING, lambda n, one: [n, "a, b\nc", one.hex(","), ""], quoting=csv.QUOTE_ALL),
    "a date that spells a packet": table(HEADING, lambda n, one: ["08-11-2014 00:00:00", 820, one.hex(" "), ""]),
    "a column about the uplink": table([["uplink_rssi", "hex", "ok"]], lambda n, one: [-90, one.hex(), 1]),
    "AX.25": table([], lambda n, one: [iso(DAY_START), (ax25("CQ", "N0CALL") + one).hex()], delimiter="|"),
    "joined files": table(HEADING, usual_row, SENT[:100]) + table(HEADING, usual_row, SENT[100:]),
    "a comma with no quotes": table(HEADING, usual_row).replace(b":07Z,", b":07Z, late,"),
    "UTF-16": table(HEADING, usual_row).decode().encode("utf-16"),
    "no table, two packets a line": table([], lambda n, one: [one.hex(), SENT[2 * n + 1].hex()], SENT[::2]),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_gives_the_packets_in_its_column(site, form):
    assert site.ingest(TABLES[form])["files"][0]["format"] == "hex"
    assert bodies(site.export(820)) == SENT


def test_a_bad_row_is_reported_even_if_it_is_the_first(site):
    text = TABLES["in the middle"]
    for number, cell in {0: SENT[0].hex()[1:], 7: SENT[7].hex()[:-2], 8: "8.03E+51", 9: ""}.items():
        text = text.replace(SENT[number].hex().encode(), cell.encode())
    report = site.ingest(text, status=3)["files"][0]
    assert [damage["cause"].split()[1] for damage in report["damage"]] == ["2", "9", "10", "11"]
    assert bodies(site.export(820)) == SENT[1:7] + SENT[10:]


def test_two_columns_of_packets_are_refused(site):
    text = table([["n", "sent", "echoed"]], lambda n, one: [n, one.hex(), SENT[-n].hex()])
    assert "columns 2 and 3 both hold packets" in faults(site.ingest(text, status=1))[0]


def test_a_profile_is_guessed_from_a_table(tmp_path):
    _, sent = test_guessing.traffic(test_guessing.cuc(2010))
    _, found = test_guessing.install(tmp_path, table(HEADING, usual_row, sent))
    assert [body for _, body in found] == sent


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"08-11-2014 00:00:{n % 60:02} {one.hex()}\n" for n, one in enumerate(SENT)),
        "".join(f"08-11-2014 00:00:{n % 60:02} {one.hex(' ')}\n" for n, one in enumerate(SENT)),
        "".join(f"08112014 0000{n % 60:02} {one.hex()}\n" for n, one in enumerate(SENT)),
        "08-11-2014 00:00:00\n" + "".join(f"{one.hex()}\n" for one in SENT),
        "".join(f"received: {one.hex()} {two.hex()}\n" for one, two in zip(SENT[::2], SENT[1::2], strict=True)),
    ],
    ids=["a date", "a date, spaced", "a date with no marks", "a date as the title", "two after a label"],
)
def test_a_label_gives_no_packet_and_hides_none(site, text):
    site.ingest(text, status=None)
    assert bodies(site.export("0-2046")) == SENT


@pytest.mark.parametrize("missing", [1, 2])
def test_a_damaged_packet_is_not_taken_for_the_label_of_the_next(site, missing):
    lines = [one.hex() for one in SENT]
    lines[4:6] = [f"{lines[4][:-missing]} {lines[5]}"]
    (file,) = site.ingest("\n".join(lines), status=3)["files"]
    assert [damage["cause"] for damage in file["damage"]] == ["line 5 is not one whole packet in hexadecimal"]
    assert bodies(site.export("0-2046")) == SENT[:4] + SENT[6:]
