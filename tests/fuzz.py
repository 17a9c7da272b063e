"""Damages inputs of every format at random, and ingests, guesses or decodes with them. `make fuzz` runs it.

A refusal is fine. Any other exception, a hang or memory without bound is a fault, and its input is kept.
"""

import argparse
import io
import logging
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dds_server.archive.ingest.guessing.writing import guess_profile
from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.pipeline import ingest_all, rehearsing
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.config.profile import load_profile
from dds_server.errors import FormatError
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.text import decode
from dds_server.parameters import dependencies
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.sheets import reading
from dds_server.parameters.values import Values
from tests.integration.archive import (
    test_captures,
    test_edds,
    test_guessing,
    test_hex_tables,
    test_mixed_recordings,
    test_recorders,
    test_station_frames,
    test_wrappers,
)
from tests.integration.parameters import test_sheets
from tests.support import baddatabases, wire
from tests.support.link import Link, data_unit, ethernet, fragments, in_pieces, ipv4, pcap, udp
from tests.support.site import Site
from tests.support.stations import Station
from tests.unit import test_streams

LONGEST_TRY = 30
MOST_MEMORY = 400e6
SENT = test_wrappers.SENT
LINKS = (Link(), Link(aos=True, extra=3, ocf=True, fecf=True), Link(marked=True, randomised=True, extra=2, symbols=32))
STATIONS = (
    Station("uslp", fecf=True, ocfs=frozenset({0})),
    Station("uslp", heads={0: 3}, marked=True, randomiser="long", prefix=8),
    Station("aos", fill="E0", symbols=32),
    Station(heads={0: 8}, wrong_header_length=True, standing_count=True),
)
RECORDED = [b"".join(unit for unit, _ in station.units({0: SENT}, random.Random(0))) for station in STATIONS]
VARYING = b"".join(
    test_station_frames.varying_uslp(count, *segment)
    for count, segment in enumerate(test_station_frames.segments(test_station_frames.SENT[:60]))
)
DATAGRAM = 256
ONE_TO_A_DATAGRAM = [
    [unit for unit, _ in station.units({0: SENT[::2], 1: SENT[1::2]}, random.Random(0))]
    for station in (Station(spacecraft=0), Station(fecf=True, standing_count=True), Station("aos"), STATIONS[0])
]
FORMULAS = (
    "iif((x .gt. 4) .AND. (x .lt. 3811), 1 / (1.03E-3 + 2.4E-4 * LN(15000 / x)^3) - 273.15, 999)",
    "VAR_a := A.raw and 0xF0 >> 4; if VAR_a <> 2 land {B 1}.eng == 'ON' then return(-VAR_a); else C[2] % 3; endif",
    "max(A, -B ** 2) / round(.5e1) << 3 xor 18446744073709551615 # a remark",
    'not (A >= 1 || !B) + (MODE = "SAFE") * pow(pi, arctan(A.raw))',
)
SHEET_KEYS = (
    {},
    {"byte_order": "little", "bit_numbering": "lsb", "count_from": 6},
    {"bit_numbering": "msb", "count_from": -1, "decimal": ",", "coefficients": "falling", "size": 40},
    {"data_type": "uint8", "match": {"MODE": 1}, "type": 3},
)
COLUMNS = (
    np.array([0, 1, -1, -(2**63), 2**63 - 1]),
    np.array([0, 1, 64, 2**63, 2**64 - 1], np.uint64),
    np.array([0.5, -0.0, np.nan, np.inf, 1e308]),
    np.array(["", "ON", "SAFE", "1", "é"], object),
)
SEEDS = {
    "packets": [
        *(b"".join(test_guessing.traffic(header)[1]) for header in test_guessing.HEADERS.values()),
        *(b"".join(one + bytes(-len(one) % word) for one in test_station_frames.SENT) for word in (2, 8)),
    ],
    "prefixed": [b"".join(b"\xaa\x55\x00\x01" + one for one in SENT)],
    "frames": [*(link.file(SENT) for link in LINKS), *RECORDED, VARYING, *map(b"".join, ONE_TO_A_DATAGRAM)],
    "containers": [*test_wrappers.PACKED.values(), *map(test_wrappers.stamped_zip, test_wrappers.STAMPS.values())],
    "hex": [*test_wrappers.HEX.values(), b"0000 0b 34 c0 00 00 09 00 00\n*\n0040 00\n0041\n"],
    "tables": list(test_hex_tables.TABLES.values()),
    "pcap": [
        test_captures.commented(),
        test_captures.on_both_sides(
            "a VLAN and its parent",
            [ip for n, one in enumerate(SENT) for ip in fragments(test_captures.with_checksum(one), n % 7, size=16)],
        ),
        *test_wrappers.CAPTURES.values(),
        *(test_mixed_recordings.capture(*ports) for ports in test_mixed_recordings.SECOND_PORTS.values()),
        pcap(test_wrappers.timed(ethernet(ipv4(udp(b"head" + frame.octets))) for frame in Link().frames(SENT))),
        pcap(
            test_wrappers.timed(
                ethernet(ip) for v in (4, 6) for one in SENT[:20] for ip in fragments(udp(one), 1, v, 16)
            )
        ),
    ],
    "kiss": list(test_recorders.KISS.values()),
    "cosmos": list(test_recorders.COSMOS.values()),
    "cfs": list(test_recorders.CFS.values()),
    "rbd": [b"".join(data_unit(one, test_streams.NOW) for one in SENT)],
    "links": [write(SENT) for _, write in test_streams.STREAMS.values()] + RECORDED,
    "datagrams": [b"".join(units) for units in ONE_TO_A_DATAGRAM],
    "edds": [test_edds.packet_xml(test_edds.HEADED[:20]).encode(), test_edds.command_report().encode()],
    "sheets": [text.encode() for text in test_sheets.TABLES.values()],
    "formulas": [text.encode() for text in FORMULAS],
    "xtce": baddatabases.XTCE,
    "mib": baddatabases.MIB,
}
PROFILES = {"prefixed": "[packets]\nprefix = 4", "frames": Link().table}
PROFILES |= {"xtce": '[parameters]\nxtce = "database.xml"', "mib": '[parameters]\nmib = "mib"'}
ODD_DATABASES = {"xtce": baddatabases.odd_xtce, "mib": baddatabases.odd_mib}


def damaged(data, generator):
    data = bytearray(data)
    for _ in range(generator.choice([1, 1, 2, 5, 40])):
        at = generator.randrange(min(len(data), generator.choice([64, 600, 1 << 30])) + 1)
        size, other = generator.choice([1, 1, 2, 4, 30, 3000]), generator.randrange(len(data) + 1)
        pieces = [b"", generator.randbytes(size), bytes(size), b"\xff" * size, data[other : other + size], b"f" * size]
        data[at : at + generator.choice([0, size, size, size, size, 1 << 30])] = generator.choice(pieces)
    return bytes(data)


def rearranged(data, generator, kind):
    """Put some words and signs of any seed in the place of others. Random octets seldom get past a parser."""
    words, others = (re.findall(rb"\w+|\W", one) for one in (data, generator.choice(SEEDS[kind])))
    for _ in range(generator.choice([1, 1, 2, 5])):
        at, other = generator.randrange(len(words) + 1), generator.randrange(len(others))
        words[at : at + generator.choice([0, 1, 1, 3])] = others[other : other + generator.choice([0, 1, 1, 3])]
    return b"".join(words)


def attempt_sheet(site, data, generator):
    """Load a table, and decode random packets with all that it describes."""
    keys = {"file": site.file("table.csv", data), "apid": 820, **generator.choice(SHEET_KEYS)}
    database = reading.load([keys], lambda apid: (7, 8))
    dependencies.resolve(database)
    sizes = (1, 20, 60, 300)
    for layout in database.layouts:
        test_sheets.decode_all(layout, [wire.space_packet(820, 0, generator.randbytes(size)) for size in sizes])


def attempt_formula(data, generator):
    try:
        formula = parse(decode(data))
        columns = [generator.choice(COLUMNS) for _ in formula.inputs]
        formula.check([column.dtype == object for column in columns])
    except FormatError:
        return
    inputs = [Values(column, np.array([generator.random() < 0.9 for _ in column])) for column in columns]
    result = formula.evaluate(inputs, len(COLUMNS[0]))
    assert np.isfinite(result.data[result.known]).all()


def attempt(site, data, with_a_guess):
    store, config = site.service.store, site.service.config()
    with rehearsing(store, config) as rehearsal:
        list(
            ingest_all(
                store, config, Input("input", len(data), 0, lambda: io.BytesIO(data)), Options(rehearsal=rehearsal)
            )
        )
    if with_a_guess:
        with suppress(FormatError):
            load_profile(site.file("guess.toml", guess_profile([site.file("input", data)])))


def attempt_links(data, generator):
    """In every format, whichever it was written in. Each link has the time of one try."""
    for plan, _ in test_streams.STREAMS.values():
        for endpoint in (plan.endpoint, test_streams.UDP.endpoint):
            signal.alarm(LONGEST_TRY)
            bench = test_streams.Bench(replace(plan, endpoint=endpoint))
            bench.send(*in_pieces(data, generator, (3, 26, 223, 259, 2000)), pause=generator.choice([0.01, 0.3, 3]))
            bench.wait(0, closed=True)


def attempt_datagrams(data, generator):
    """Send a link one frame in each datagram. Some are lost, some late, and some come twice."""
    pieces = [data[at : at + DATAGRAM] for at in range(0, len(data), DATAGRAM)]
    arrivals = [
        (number + generator.choice([0, 0, 0, 1.5, 4.5, 40]), piece)
        for number, piece in enumerate(pieces)
        for _ in range(generator.choice([0, 1, 1, 1, 1, 1, 1, 2]))
    ]
    for fecf in (False, True):
        bench = test_streams.Bench(replace(test_streams.UDP, format="frames", frames=Layout(DATAGRAM, fecf)))
        bench.send(*(piece for _, piece in sorted(arrivals)), pause=generator.choice([0.001, 0.05, 3]))
        bench.wait(0, closed=True)


def give_up(*_):
    signal.alarm(1)  # in case something catches it
    raise RuntimeError(f"no answer in {LONGEST_TRY} s")


def fuzz(kind, seconds, seed, folder):
    sites = [Site(folder / f"{kind}-{number}", {"url": folder.as_uri()}) for number in range(2)]
    sites[1].profile('extends = "rosetta"\n' + PROFILES.get(kind, "[packets]\ncrc = true"))
    generator, faults, tries, end = random.Random(seed), set(), 0, time.process_time() + seconds
    while time.process_time() < end:
        data, tries = damaged(generator.choice(SEEDS[kind]), generator), tries + 1
        if kind in ("sheets", "formulas") and tries % 4:
            data = rearranged(generator.choice(SEEDS[kind]), generator, kind)
        if kind in ODD_DATABASES:
            data = ODD_DATABASES[kind](generator.choice(SEEDS[kind]), generator)
        signal.alarm(LONGEST_TRY)
        try:
            if kind == "sheets":
                attempt_sheet(sites[0], data, generator)
            elif kind == "formulas":
                attempt_formula(data, generator)
            elif kind in ODD_DATABASES:
                baddatabases.attempt(sites[1], kind, data, generator)
            elif kind == "links":
                attempt_links(data, generator)
            elif kind == "datagrams":
                attempt_datagrams(data, generator)
            else:
                attempt(sites[tries % 2], data, tries % 5 == 0)
            assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 < MOST_MEMORY
        except Exception as error:
            signal.alarm(0)
            if (place := traceback.extract_tb(error.__traceback__)[-1][:2]) not in faults:
                faults.add(place)
                with tempfile.NamedTemporaryFile(prefix=f"fuzz-{kind}-", delete=False) as kept:
                    kept.write(data)
                print(f"{kept.name}:", *traceback.format_exception(error, limit=-4))
    signal.alarm(0)
    print(f"{kind}: {tries} inputs, {len(faults)} faults", flush=True)
    return len(faults)


def main():
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SEEDS, default=SEEDS)
    parser.add_argument("--seconds", type=float, default=600, help="of processor time, for each format")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGALRM, give_up)
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(sum(fuzz(kind, options.seconds, options.seed, Path(folder)) for kind in options.only) > 0)


if __name__ == "__main__":
    main()
