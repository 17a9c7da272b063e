"""XTCE's varying repeats and arrays, entries that exclude each other, and sizes from the profile."""

import struct

import pytest

from dds_server.formats.xmltree import parse_tree
from dds_server.parameters.xtce import entries as laying_out
from dds_server.parameters.xtce import parameters as naming
from dds_server.parameters.xtce.containers import load
from tests.integration.parameters.test_xtce import OCTETS, binary_type, refusal, values
from tests.support import wire
from tests.support.databases import (
    at,
    comparison,
    container,
    dynamic,
    entry,
    exported,
    integer_type,
    nested,
    packets,
    space_system,
    write_xtce,
)


def fixed(value):
    return nested("FixedValue", value)


def repeat(count, offset=None):
    return nested("RepeatEntry", nested("Count", count) + (nested("Offset", offset) if offset else ""))


def only_if(condition):
    return nested("IncludeCondition", condition)


def include(name, inside=""):
    return nested("ContainerRefEntry", inside, f'containerRef="{name}"')


def dimensions(*last_indexes):
    ends = (nested("StartingIndex", fixed(0)) + nested("EndingIndex", last) for last in last_indexes)
    return nested("DimensionList", "".join(nested("Dimension", one) for one in ends))


def array_type(name, element, length):
    return nested("ArrayParameterType", length, f'name="{name}_T" arrayTypeRef="{element}_T"')


def aggregate_type(name, **members):
    listed = "".join(f'<Member name="{member}" typeRef="{kind}_T"/>' for member, kind in members.items())
    return nested("AggregateParameterType", nested("MemberList", listed), f'name="{name}_T"')


def notes(site, *names):
    done = site.dds("parameters", "export", *names, "--out", site.folder / "out")
    return done.out + done.err


def state_sizes(site, sizes):
    site.profile(f'extends = "rosetta"\n[parameters]\nxtce = ["0.xml"]\nsizes = {{ {sizes} }}')


@pytest.mark.parametrize(
    ("kind", "its_entry"),
    [
        (integer_type("X"), entry("X", repeat(dynamic("A")))),
        (array_type("X", "A", dimensions(dynamic("A", 1, -1))), entry("X")),
        (
            array_type("X", "A", dimensions(fixed(9))),
            nested("ArrayParameterRefEntry", dimensions(dynamic("A", 1, -1)), 'parameterRef="X"'),
        ),
    ],
    ids=["repeat", "array", "length in the entry"],
)
def test_a_count_from_the_packet_gives_a_row_for_each_repeat(site, kind, its_entry):
    write_xtce(site, space_system([*OCTETS, kind], [container("P", [entry("A"), its_entry, entry("B")])]))
    site.ingest(packets("02 1112 0b", "00 0c", "ff 21"))
    assert values(site, "X") == [("0", "17"), ("1", "18"), ("0", "33")]
    assert values(site, "B") == [("11",), ("12",), ("",)]
    assert "the repeats of X do not fit" in notes(site, "X")


def test_an_offset_lies_between_repeats(site):
    containers = [
        container("P", [entry("A"), entry("B", repeat(dynamic("A"), fixed(8))), entry("C")]),
        container("Q", [entry("D", repeat(fixed(2), fixed(8)))], criteria=comparison("APID", 821)),
    ]
    write_xtce(site, space_system(OCTETS, containers))
    site.ingest([*packets("02 01ff02 0c", "00 0d"), *packets("03ff04", apid=821)])
    assert values(site, "B") == [("0", "1"), ("1", "2")]
    assert values(site, "C") == [("12",), ("13",)]
    assert values(site, "D") == [("0", "3"), ("1", "4")]
    assert "do not fit" not in notes(site, "D")


def test_a_long_fixed_array_has_an_index(site):
    types = [*OCTETS, array_type("X", "A", dimensions(fixed(4999)))]
    write_xtce(site, space_system(types, [container("P", map(entry, "XB"))]))
    site.ingest(packets([*(number % 251 for number in range(5000)), 7]))
    assert values(site, "X") == [(str(number), str(number % 251)) for number in range(5000)]
    assert values(site, "B") == [("7",)]


def test_dimensions_nest_and_a_member_can_count_another(site):
    types = [
        array_type("GRID", "A", dimensions(dynamic("A", 1, -1), fixed(1))),
        array_type("INNER", "A", dimensions(dynamic("n", 1, -1))),
        aggregate_type("RECORD", n="A", items="INNER"),
        array_type("LIST", "RECORD", dimensions(dynamic("A", 1, -1))),
    ]
    write_xtce(site, space_system([*OCTETS, *types], [container("P", map(entry, ["A", "GRID", "LIST", "B"]))]))
    site.ingest(packets("02 01020304 0105 020607 0b"))
    assert values(site, "GRID") == [("0.0", "1"), ("0.1", "2"), ("1.0", "3"), ("1.1", "4")]
    assert values(site, "LIST.items") == [("0.0", "5"), ("1.0", "6"), ("1.1", "7")]
    assert values(site, "B") == [("11",)]


def test_a_reference_into_a_repeat_or_to_the_repeat_before_is_refused(site):
    containers = [
        container("P", [entry("A"), entry("B", repeat(dynamic("A"))), entry("C", repeat(dynamic("B")))]),
        container("Link", [entry("BLOB"), entry("D")], base=None),
        container("Q", [entry("D"), include("Link", repeat(dynamic("D")))], criteria=comparison("APID", 821)),
    ]
    write_xtce(site, space_system([*OCTETS, binary_type("BLOB", dynamic("D", 8))], containers))
    assert "using B outside the repeat that holds it" in refusal(site, "C")
    assert "using the D of the repeat before" in refusal(site, "BLOB")


@pytest.mark.parametrize("form", ["entries", "derived containers", "entries by state"])
def test_a_report_of_any_of_a_thousand_parameters(site, form):
    numbers = range(1, 1001)
    types = [integer_type(f"V{number}", 8 << number % 3) for number in numbers]
    states = nested("EnumerationList", "".join(f'<Enumeration value="{n}" label="S{n}"/>' for n in numbers))
    if form == "entries by state":
        types.append(integer_type("ID", 16, tag="EnumeratedParameterType", after=states))
        conditions = {number: comparison("ID", f"S{number}") for number in numbers}
    else:
        types.append(integer_type("ID", 16))
        conditions = {number: comparison("ID", number) for number in numbers}
    if form == "derived containers":
        containers = [container(f"C{n}", [entry(f"V{n}")], "Item", conditions[n]) for n in numbers]
        containers.append(container("Item", [entry("ID")], base=None, more='abstract="true"'))
    else:
        entries = [entry(f"V{number}", only_if(conditions[number])) for number in numbers]
        containers = [container("Item", [entry("ID"), *entries], base=None)]
    containers.append(container("P", [entry("A"), include("Item", repeat(dynamic("A"))), entry("B")]))
    write_xtce(site, space_system([*OCTETS[:2], *types], containers))
    site.ingest(packets(struct.pack(">B HH HB HI B", 3, 1000, 513, 3, 9, 998, 70_000, 11)))
    assert values(site, "V1000", "V3", "V998", "V1") == [
        ("0", "513", "", "", ""),
        ("1", "", "9", "", ""),
        ("2", "", "", "70000", ""),
    ]
    assert values(site, "B") == [("11",)]
    assert "1014 of 1014 parameters are decoded" in site.dds("check").out


def test_many_choices_in_a_row_take_no_time_that_doubles_with_each(site):
    types, entries = [], []
    for number in range(25):
        key, blob = f"K{number}", f"BLOB{number}"
        types += [integer_type(key), binary_type(blob, dynamic(key, 8))]
        entries += [entry(key), entry(blob, only_if(comparison(key, 1))), entry("A", only_if(comparison(key, 2)))]
    write_xtce(site, space_system([*OCTETS, *types], [container("P", [*entries, entry("B")])]))
    site.ingest(packets("01ff" * 25 + "0b"))
    assert values(site, "B") == [("11",)]


def test_an_option_that_holds_a_new_identifier_ends_the_choice(site):
    entries = [entry("A"), *(entry(name, only_if(comparison("A", n))) for n, name in enumerate("BAC")), entry("D")]
    write_xtce(site, space_system(OCTETS, [container("P", entries)]))
    site.ingest(packets("01 02 0c 0d", "02 0c 0d", "00 0b 0d"))
    assert values(site, *"BCD") == [("", "12", "13"), ("", "12", "13"), ("11", "", "13")]


PLUGGED_IN = nested(
    "BinaryParameterType/BinaryDataEncoding",
    nested("SizeInBits", fixed(-1)) + nested("FromBinaryTransformAlgorithm/AlgorithmText", "org.example.Decoder"),
).replace("<BinaryParameterType >", '<BinaryParameterType name="X_T">')


def test_an_option_of_unknown_size_costs_only_the_packets_that_have_it(site):
    entries = [entry("A"), *(entry(name, only_if(comparison("A", n))) for n, name in enumerate("BX")), entry("C")]
    write_xtce(site, space_system([*OCTETS, PLUGGED_IN], [container("P", entries)]))
    site.ingest(packets("00 0b 0c", "01 ff 0c"))
    assert values(site, "C") == [("12",), ("",)]
    assert "its position is not known in some packets" in notes(site, "C")


@pytest.mark.parametrize("sizes", ["X = 16", "x_t = 16", '"Test/X" = "A - 1"', 'X = "LENGTH - 13"'])
def test_the_profile_states_a_size_that_only_a_plug_in_knows(site, sizes):
    write_xtce(site, space_system([*OCTETS, PLUGGED_IN], [container("P", map(entry, "AXB"))]))
    site.ingest(packets("03 ffff 0b"))
    assert "parameters.sizes" in refusal(site, "X") and "parameters.sizes" in refusal(site, "B")
    state_sizes(site, sizes)
    assert values(site, "B") == [("11",)]
    assert "FromBinaryTransformAlgorithm" in refusal(site, "X")
    site.dds("check")


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ("Y = 8", "parameters.sizes.y: no packet holds a parameter or a type y"),
        ("A = 16", "the database states the size of A itself"),
        ("X = -8", "a size must be from 0"),
        ('X = "B"', "'B' does not name one whole number before the field"),
    ],
)
def test_a_size_that_cannot_be_used_is_a_fault(site, sizes, words):
    write_xtce(site, space_system([*OCTETS, PLUGGED_IN], [container("P", map(entry, "AXB"))]))
    state_sizes(site, sizes)
    assert words in site.dds("check", status=2).err


def test_the_default_size_is_not_taken_for_that_of_a_plug_in(site):
    data = nested("IntegerDataEncoding/FromBinaryTransformAlgorithm")
    kind = nested("IntegerParameterType", data, 'name="X_T"')
    write_xtce(site, space_system([*OCTETS, kind], [container("P", map(entry, "XB"))]))
    assert "parameters.sizes" in refusal(site, "B")


def test_a_size_that_would_overflow_is_a_fault(site):
    write_xtce(site, space_system([*OCTETS, integer_type("X", 2**63 - 1)], [container("P", map(entry, "XB"))]))
    assert "too large for any packet" in refusal(site, "B")


def test_members_with_one_name_are_pointed_out(site):
    twice = aggregate_type("PAIR", a="A", b="A").replace('name="b"', 'name="a"')
    write_xtce(site, space_system([*OCTETS, twice, PLUGGED_IN], [container("P", map(entry, ["PAIR", "X"]))]))
    state_sizes(site, "X = 8")
    assert "of several members with one name, only the last is given" in site.dds("check").out


def test_a_location_counts_from_the_start_of_its_repeat(site):
    pair = container("Pair", [entry("B", at(8)), entry("C", at(0))], base=None)
    entries = [entry("A"), include("Pair", repeat(dynamic("A"))), entry("D")]
    write_xtce(site, space_system(OCTETS, [pair, container("P", entries)]))
    site.ingest(packets("02 0102 0304 0d"))
    assert values(site, "B", "C") == [("0", "2", "1"), ("1", "4", "3")]
    assert exported(site, "D")[0]["D"] == "13"


@pytest.mark.parametrize(
    ("inside", "data"),
    [
        ([entry("A"), entry("BLOB"), entry("B", at(0))], ["02 eeee 0d", "00 0d"]),
        ([entry("A"), entry("C", repeat(dynamic("A"))), entry("B", at(0))], ["02 eeee 0d", "00 0d"]),
        ([entry("A"), entry("C", only_if(comparison("A", 2))), entry("B", at(0))], ["02 ee 0d", "00 0d"]),
        ([entry("C", at(16)), entry("A", at(0)), entry("B", only_if(comparison("A", 2)))], ["02eeee 0d", "00eeee 0d"]),
        ([entry("A"), *(entry("BC"[n], at(8) + only_if(comparison("A", n))) for n in (0, 1))], ["01 ee 0d", "02 0d"]),
    ],
    ids=["size", "repeat", "condition", "condition last", "union"],
)
def test_an_included_container_ends_with_the_entry_that_reaches_furthest(site, inside, data):
    containers = [container("Part", inside, base=None), container("P", [include("Part"), entry("D")])]
    write_xtce(site, space_system([*OCTETS, binary_type("BLOB", dynamic("A", 8))], containers))
    site.ingest(packets(*data))
    assert values(site, "D") == [("13",), ("13",)]


def test_an_end_that_may_be_either_of_two_is_refused(site):
    part = container("Part", [entry("A"), entry("BLOB"), entry("B", at(16))], base=None)
    containers = [part, container("P", [include("Part"), entry("D")])]
    write_xtce(site, space_system([*OCTETS, binary_type("BLOB", dynamic("A", 8))], containers))
    assert "the entry that ends last varies" in refusal(site, "D")


def sized(text, size):
    return text.replace("<EntryList>", nested("BinaryEncoding/SizeInBits", size) + "<EntryList>") if size else text


def write_records(site, size_of_base, size_of_derived):
    containers = [
        sized(container("Record", [entry("A")], base=None, more='abstract="true"'), size_of_base),
        sized(container("Two", [entry("B")], "Record", comparison("A", 2)), size_of_derived),
        container("P", [include("Record"), entry("D")]),
    ]
    write_xtce(site, space_system(OCTETS, containers))


@pytest.mark.parametrize(
    ("of_base", "of_derived", "data"),
    [
        (fixed(32), None, ["02 0b eeee 0d", "01 eeeeee 0d"]),
        (dynamic("A", 8, 8), None, ["02 0b ee 0d", "01 ee 0d"]),
        (fixed(8), fixed(8), ["02 0b 0d", "01 0d"]),
        (None, fixed(16), ["02 0b 0d", "01 0d"]),
        (fixed(0), fixed(-1), ["02 0b 0d", "01 0d"]),
    ],
    ids=["slot", "length field", "own entries", "with the base", "no size"],
)
def test_the_size_of_an_included_abstract_container_holds_for_those_derived_from_it(site, of_base, of_derived, data):
    write_records(site, of_base, of_derived)
    site.ingest(packets(*data))
    assert values(site, "B", "D") == [("11", "13"), ("", "13")]


def test_a_derived_container_with_room_to_spare_is_refused(site):
    write_records(site, None, fixed(32))
    assert "whose size is not that of its entries" in refusal(site, "D")


@pytest.mark.parametrize("form", ["entries", "derived containers"])
def test_in_a_fixed_repeat_a_value_is_in_the_row_of_its_identifier(site, form):
    choices = {"B": comparison("A", 1), "C": comparison("A", 2)}
    if form == "entries":
        optional = [entry(name, only_if(condition)) for name, condition in choices.items()]
        containers = [container("Item", [entry("A"), *optional], base=None)]
    else:
        containers = [container(name, [entry(name)], "Item", condition) for name, condition in choices.items()]
        containers.append(container("Item", [entry("A")], base=None, more='abstract="true"'))
    containers.append(container("Outer", [include("Item")], base=None))
    containers.append(container("P", [include("Outer", repeat(fixed(100))), entry("D")]))
    write_xtce(site, space_system(OCTETS, containers))
    site.ingest(packets("020c 010b" + "00" * 98 + "0d"))
    assert values(site, *"ABC")[:3] == [("0", "2", "", "12"), ("1", "1", "11", ""), ("2", "0", "", "")]
    assert values(site, "D") == [("13",)]


@pytest.mark.parametrize(
    ("its_entry", "words"),
    [
        (entry("A", repeat(fixed(-1))), "a count of -1"),
        (
            entry("A", repeat(fixed(2), fixed(1)).replace("<Offset ", '<Offset offsetSizeInBits="8"')),
            "offsetSizeInBits",
        ),
        (nested("ArrayParameterRefEntry", nested("DimensionList/Size", fixed(2)), 'parameterRef="X"'), "Size"),
    ],
    ids=["negative count", "unit of the offset", "size for a dimension"],
)
def test_a_length_that_is_not_understood_is_refused(site, its_entry, words):
    types = [*OCTETS, array_type("X", "A", dimensions(fixed(9)))]
    write_xtce(site, space_system(types, [container("P", [its_entry, entry("B")])]))
    assert words in refusal(site, "B")


def test_a_reference_keeps_only_the_last_of_the_repeats_under_one_condition():
    """Keeping them all takes time that grows with their square."""
    entries = [entry("A"), entry("B", only_if(comparison("A", 1)) + repeat(fixed(100))), entry("BLOB")]
    text = space_system([*OCTETS, binary_type("BLOB", dynamic("B", 8))], [container("P", entries)])
    *_, last, blob = load([parse_tree(text.encode(), "a.xml")], {}, {}).layouts[0].fields
    assert blob.size.varying[0].value.fields == (last,)


def between(low, high):
    return nested("ComparisonList", comparison("A", low, ">=") + comparison("A", high, "<"))


@pytest.mark.parametrize(
    "containers",
    [
        [container("Part", [entry("B", repeat(fixed(0)))] * 100, base=None)],
        [container("Part", [entry("B", only_if(between(n, n + 1000))) for n in (0, 1000)], base=None)],
        [
            container("Part", [], base=None, more='abstract="true"'),
            *(container(f"C{n}", [], "Part", comparison("A", n)) for n in range(100)),
        ],
    ],
    ids=["repeats of nothing", "values of an identifier", "empty derived containers"],
)
def test_all_work_counts_towards_the_limit_of_entries(site, monkeypatch, containers):
    monkeypatch.setattr(laying_out, "MAX_ENTRIES", 2000)
    write_xtce(site, space_system(OCTETS, [*containers, container("P", [entry("A"), *[include("Part")] * 30])]))
    assert "more than 2000 entries" in site.dds("check", status=2).err


def test_members_with_one_name_each_count_towards_the_limit_of_parameters(site, monkeypatch):
    monkeypatch.setattr(naming, "MAX_PARAMETERS", 2000)
    pairs = [aggregate_type(f"L{n}", a=f"L{n + 1}", b=f"L{n + 1}").replace('"b"', '"a"') for n in range(40)]
    write_xtce(site, space_system([*pairs, integer_type("L40")], []))
    assert "more than 2000 parameters" in site.dds("check", status=2).err


def test_an_included_container_has_no_known_end_if_one_of_its_entries_has_none(site):
    part = container("Part", [entry("A"), entry("X"), entry("B", at(0))], base=None)
    write_xtce(site, space_system([*OCTETS, PLUGGED_IN], [part, container("P", [include("Part"), entry("D")])]))
    site.ingest(packets("03 ffff 0d"))
    assert values(site, "B") == [("3",)]
    assert "parameters.sizes" in refusal(site, "D")
    state_sizes(site, "X = 16")
    assert values(site, "D") == [("13",)]


def test_a_note_says_when_a_packet_does_not_tell_where_a_field_lies(site):
    entries = [entry("A"), entry("B", only_if(comparison("A", 1))), entry("C", only_if(comparison("B", 2))), entry("D")]
    write_xtce(site, space_system(map(integer_type, "ABCD"), [container("P", entries)]))
    site.ingest(packets("01 02 03 04"))
    assert "does not tell" not in notes(site, "D")
    site.ingest(packets("00 04", start=wire.DAY_START + 9), name="more.bin")
    assert "some values of D are empty, since the packet does not tell where they lie" in notes(site, "D")
