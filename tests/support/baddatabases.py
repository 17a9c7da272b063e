"""Parameter databases that are well formed but say odd things, for the fuzzer."""

import copy

from lxml import etree

from dds_server.archive.query.explaining import values_in
from dds_server.archive.query.values import Clock
from dds_server.config.parametersources import periods_of
from dds_server.model.refusal import Refusal
from tests.integration.parameters import test_xtce_meanings as meanings
from tests.integration.parameters.test_xtce_random_repeats import RandomLayout
from tests.support.databases import container, entry, integer_type, packets, pcf, space_system

ODD = ["", "0", "1", "-1", "2", "7", "11", "64", "65", "1e400", "nan", "0.5", "4294967296", "9" * 30, "Y", "x"]

_ENDS = 'minInclusive="1" maxExclusive="9"'
_TYPES = [
    meanings.math_type("M", "x 2 * 1 +"),
    meanings.time_type("T", "<Epoch>TAI</Epoch>"),
    integer_type("L", 16, more=meanings.LITTLE),
    integer_type("A", after=f"<DefaultAlarm>{meanings.ranges(Warning=_ENDS, Critical=_ENDS)}</DefaultAlarm>"),
]
XTCE = [space_system(layout.types, layout.containers).encode() for layout in map(RandomLayout, range(6))]
XTCE += [space_system(_TYPES, [container("C", map(entry, "MTLA"))]).encode()] * 3

_MIB = {
    "pic": [[3, 25, 17, 8, -1, 0]],
    "pid": [[3, 25, 820, 1, 0, 1, "", "", 9, 18]],
    "pcf": [pcf("N"), pcf("M"), pcf("A", curve="C"), pcf("B", 5, 1, valid="A"), pcf("D", 11, 0)],
    "mcf": [["C", "", 1, 2, 3]],
    "vpd": [
        [9, 1, "N", 4, 0, "N", "N"],
        [9, 2, "M", 1, 2, "N", "N"],
        [9, 3, "A", 0, 0, "N", "Y"],
        [9, 4, "D"],
        [9, 5, "B"],
    ],
    "ocf": [["A", 2, 2, "U", "I"]],
    "ocp": [["A", 1, "S", 10, 30, "N", 1], ["A", 2, "H", 5, 50]],
}
MIB = [
    b"\f".join("\n".join([name, *("\t".join(map(str, row)) for row in rows)]).encode() for name, rows in _MIB.items())
]
"""Its tables are parted by form feeds, and each starts with its name."""


def odd_xtce(data, generator):
    """Change some attributes and texts, and move, copy or drop some elements."""
    root = etree.fromstring(data)
    for _ in range(generator.choice([1, 1, 2, 4])):
        if not (elements := list(root.iter())[1:]):
            break
        one, other, way = generator.choice(elements), generator.choice(elements), generator.randrange(5)
        if way == 0:
            one.getparent().remove(one)
        elif way == 1:
            generator.choice([one.append, one.addnext])(copy.deepcopy(other))
        elif one.attrib:
            key = generator.choice(one.keys())
            one.set(
                key,
                generator.choice(generator.choice([ODD, [each.get(key) for each in elements if each.get(key)] or ODD])),
            )
        else:
            one.text = generator.choice(ODD)
    return etree.tostring(root)


def odd_mib(data, generator):
    tables = [[line.split("\t") for line in table.split("\n")] for table in data.decode().split("\f")]
    for _ in range(generator.choice([1, 2, 4])):
        rows = generator.choice([*tables, tables[4], tables[4]])
        row = generator.choice(rows[1:])
        row += [""] * (14 - len(row))
        row[generator.randrange(len(row))] = generator.choice([*ODD, *"NMABD"])
        if generator.random() < 0.2:
            rows.append(list(row))
    return "\f".join("\n".join(map("\t".join, rows)) for rows in tables).encode()


def attempt(site, kind, data, generator):
    """Load a database, and list the values of random packets by it."""
    if kind == "xtce":
        site.file("database.xml", data)
    for table in data.split(b"\f") if kind == "mib" else ():
        name, _, rows = table.partition(b"\n")
        site.file(f"mib/{name.decode()}.dat", rows)
    profile = site.service.config().profile
    try:
        periods = periods_of(profile)
    except Refusal:
        return
    contents = (bytes(generator.choice([0, 1, 2, 3, 255]) for _ in range(size)) for size in (1, 20, 200))
    for packet in packets(*contents):
        values_in(periods, Clock(profile.packets, list), packet, 0)
