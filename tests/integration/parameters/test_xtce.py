"""XTCE files. Expected values are worked by hand from CCSDS 660.0-B, or come from an independent reader."""

import io
import struct

import pytest
import yamcs.pymdb as mdb

from tests.integration.test_saved_text import SAVED
from tests.support.databases import (
    DATA_START,
    at,
    column,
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

OCTETS = [integer_type(name) for name in "ABCD"]


def values(site, *names):
    return [tuple(row.values())[1:] for row in exported(site, *names)]


def refusal(site, name):
    return site.dds("parameters", "export", name, "--out", site.folder / "out", status=2).err


def string_type(name, inside, encoding="UTF-8"):
    data = f'<StringDataEncoding encoding="{encoding}">{inside}</StringDataEncoding>'
    return f'<StringParameterType name="{name}_T">{data}</StringParameterType>'


def binary_type(name, size):
    data = f"<BinaryDataEncoding><SizeInBits>{size}</SizeInBits></BinaryDataEncoding>"
    return f'<BinaryParameterType name="{name}_T">{data}</BinaryParameterType>'


def polynomial(*coefficients):
    terms = "".join(f'<Term exponent="{power}" coefficient="{one}"/>' for power, one in enumerate(coefficients))
    return f"<PolynomialCalibrator>{terms}</PolynomialCalibrator>"


def test_inheritance_and_restrictions(site):
    states = '<Enumeration value="1" label="ON"/><Enumeration value="2" maxValue="5" label="BUSY"/>'
    modes, is_apid = nested("EnumerationList", states), '<ParameterInstanceRef parameterRef="APID"/>'
    conditions = "".join(
        nested("Condition", is_apid + nested("ComparisonOperator", "==") + nested("Value", apid)) for apid in (821, 823)
    )
    containers = [
        container("Common", [entry("MODE")]),
        container("On", [entry("A")], "Common", comparison("MODE", "ON")),
        container(
            "Busy",
            [entry("B"), entry("A")],
            "Common",
            f"<ComparisonList>{comparison('MODE', 'BUSY')}{comparison('COUNT', 2, '<')}</ComparisonList>",
        ),
        container(
            "Either",
            [entry("C")],
            criteria=f"<BooleanExpression><ORedConditions>{conditions}</ORedConditions></BooleanExpression>",
        ),
    ]
    write_xtce(
        site, space_system([*OCTETS, integer_type("MODE", tag="EnumeratedParameterType", after=modes)], containers)
    )
    site.ingest(packets("010a0b", "030a0b", "030a0b", "090a0b"))
    site.ingest([*packets("0c", apid=823), *packets("0d", apid=822)])
    assert values(site, "MODE", "A", "B", "C") == [
        ("ON", "10", "", ""),
        ("", "", "", "12"),
        ("BUSY", "11", "10", ""),
        ("BUSY", "", "", ""),
        ("", "", "", ""),
    ]
    apids = {found["name"]: found["apids"] for found in site.dds("parameters", "list", "--json").json}
    assert (apids["A"], apids["C"], apids["D"]) == ([820], [821, 823], [])
    assert column(exported(site, "APID"), "APID") == ["820", "823", "820", "820", "820"]
    assert column(exported(site, "COUNT", "--sample-rate", 2), "COUNT") == ["0", "0", "1", "2"]


def test_locations_nested_containers_repeats_and_conditions(site):
    nested = container("Pair", [entry("B", at(8)), entry("C", at(0))], base=None)
    repeat = "<RepeatEntry><Count><FixedValue>2</FixedValue></Count></RepeatEntry>"
    entries = [
        entry("A", at(DATA_START + 8)),
        f'<ContainerRefEntry containerRef="Pair">{at(8, "previousEntry")}</ContainerRefEntry>',
        entry("D", f"<IncludeCondition>{comparison('A', 1)}</IncludeCondition>"),
        entry("E", repeat),
        entry("F", at(-4, "previousEntry")),
    ]
    write_xtce(
        site, space_system([*OCTETS, integer_type("E"), integer_type("F", 4)], [nested, container("P", entries)])
    )
    site.ingest(packets("ff01ff0c0b0d1112", "ff02ff0c0b2122"))
    assert values(site, *"ABCDEF") == [
        ("1", "11", "12", "13", "17", "2"),
        ("", "", "", "", "18", ""),
        ("2", "11", "12", "", "33", "2"),
        ("", "", "", "", "34", ""),
    ]
    assert values(site, "D") == [("13",)]


def test_an_included_abstract_container_stands_for_those_derived_from_it(site):
    containers = [
        container("Body", [entry("A")], base=None, more='abstract="true"'),
        container("Short", [entry("B")], "Body", comparison("A", 1)),
        container("Long", [entry("C", at(16))], "Body", comparison("A", 2)),
        container("P", ['<ContainerRefEntry containerRef="Body"/>', entry("D")]),
    ]
    write_xtce(site, space_system(OCTETS, containers))
    site.ingest(packets("010b0d", "02ff0c0d", "030d"))
    assert values(site, *"BCD") == [("11", "", "13"), ("", "12", "13"), ("", "", "13")]


def test_fields_after_those_whose_size_comes_from_the_packet(site):
    lookups = "".join(f'<DiscreteLookup value="{8 * n}">{comparison("A", n)}</DiscreteLookup>' for n in (1, 2))
    types = [
        string_type("ENDED", "<SizeInBits><TerminationChar>0000</TerminationChar></SizeInBits>", "UTF-16BE"),
        string_type("TAGGED", '<Variable maxSizeInBits="99"><LeadingSize sizeInBitsOfSizeTag="8"/></Variable>'),
        string_type(
            "PADDED",
            "<SizeInBits><Fixed><FixedValue>24</FixedValue></Fixed><TerminationChar>00</TerminationChar></SizeInBits>",
        ),
        binary_type("CHOSEN", f"<DiscreteLookupList>{lookups}</DiscreteLookupList>"),
        binary_type("REST", dynamic("LENGTH", 8, -8 * 12 - 8)),
    ]
    containers = [
        container("P", map(entry, ["A", "ENDED", "TAGGED", "PADDED", "CHOSEN", "B"])),
        container("Q", map(entry, ["C", "REST", "D"]), criteria=comparison("APID", 821)),
    ]
    write_xtce(site, space_system([*OCTETS, *types], containers))
    site.ingest(packets("02 01000041 0000 02c3a9 780079 beef 0b", "03 0000 00 78797a be 0b", "01 0041"))
    site.ingest(packets("0c010203 0d", "0c0d", "0c", apid=821))
    assert values(site, "ENDED", "TAGGED", "PADDED", "CHOSEN", "B") == [
        ("\u0100A", "é", "x", "0xbeef", "11"),
        ("", "", "xyz", "", ""),
        ("", "", "", "", ""),
    ]
    assert values(site, "REST", "D") == [("0x010203", "13"), ("", "13"), ("", "")]


def test_calibrators_and_valid_ranges(site):
    points = "".join(f'<SplinePoint raw="{x}" calibrated="{y}"/>' for x, y in ((20, 0), (10, 5), (30, 10)))
    context = nested("ContextMatch", comparison("A", 15, ">")) + nested("Calibrator", polynomial(0, -1))
    contexts = nested("ContextCalibratorList/ContextCalibrator", context)
    insides = {
        "LINEAR": nested("DefaultCalibrator/SplineCalibrator", points),
        "STEPS": nested("DefaultCalibrator/SplineCalibrator", points, 'order="0" extrapolate="true"'),
        "CONTEXT": nested("DefaultCalibrator", polynomial(0.5, 0, 1)) + contexts,
        "OR_RAW": contexts.replace('"A"', '"OR_RAW"'),
    }
    types = [integer_type(name, inside=inside, tag="FloatParameterType") for name, inside in insides.items()]
    types += [integer_type("RANGED", after='<ValidRange minInclusive="15" maxExclusive="40"/>')]
    types += [integer_type("FLAG2", tag="BooleanParameterType")]
    names = ["A", *insides, "RANGED", "FLAG2"]
    write_xtce(
        site, space_system([OCTETS[0], *types], [container("P", [entry(name, at(DATA_START)) for name in names])])
    )
    site.ingest(packets([0], [15], [30], [40]))
    assert values(site, *names[1:]) == [
        ("", "5", "0.5", "0", "", "False"),
        ("2.5", "5", "225.5", "15", "15", "True"),
        ("10", "10", "-30", "-30", "30", "True"),
        ("", "10", "-40", "-40", "", "True"),
    ]


def test_references_across_files_and_space_systems(site):
    inner = space_system(
        [integer_type("A", 16)],
        [container("Q", [entry("A"), entry("../B")], "../../Test/Header", comparison("/Test/APID", 821))],
        "Inner",
        False,
    )
    second = space_system(
        [integer_type("B"), integer_type("V.dotted")],
        [container("P", map(entry, ["A", "V.dotted"]))],
        "Payload",
        False,
        inner,
    )
    write_xtce(site, second.replace(' xmlns="http://www.omg.org/spec/XTCE/20180204"', ""), space_system(OCTETS[:1], []))
    site.ingest([*packets("0102"), *packets("010203", apid=821)])
    assert values(site, "/Test/A", "Inner/A", "V.dotted", "b") == [("1", "", "2", ""), ("", "258", "", "3")]
    assert "could be /Payload/Inner/A, /Test/A" in refusal(site, "A")


UNSUPPORTED = {
    "BCD": (integer_type("X", 8, "BCD"), entry("X"), True),
    "the operator x!": (
        integer_type(
            "X",
            inside=nested(
                "DefaultCalibrator/MathOperationCalibrator", "<ThisParameterOperand/><Operator>x!</Operator>"
            ),
        ),
        entry("X"),
        True,
    ),
    "no ReferenceTime": (
        '<AbsoluteTimeParameterType name="X_T"><Encoding><IntegerDataEncoding/></Encoding></AbsoluteTimeParameterType>',
        entry("X"),
        True,
    ),
    "first index varies": (
        nested(
            "ArrayParameterType",
            nested(
                "DimensionList/Dimension",
                nested("StartingIndex", dynamic("A")) + nested("EndingIndex/FixedValue", 1),
            ),
            'name="X_T" arrayTypeRef="A_T"',
        ),
        entry("X"),
        False,
    ),
    "CustomAlgorithm": (
        integer_type("X"),
        entry("X", "<IncludeCondition><CustomAlgorithm/></IncludeCondition>"),
        False,
    ),
    "no data encoding": ('<IntegerParameterType name="X_T"/>', entry("X"), False),
    "containerEnd": (integer_type("X"), entry("X", at(8, "containerEnd")), False),
    "IndirectParameterRefEntry": (integer_type("X"), "<IndirectParameterRefEntry/>" + entry("X"), False),
}


@pytest.mark.parametrize("cause", UNSUPPORTED)
def test_what_is_not_supported_is_refused_by_name_and_shifts_nothing(site, cause):
    kind, its_entry, has_a_size = UNSUPPORTED[cause]
    entries = [entry("A"), its_entry, entry("B"), entry("C", at(DATA_START + 24))]
    write_xtce(site, space_system([*OCTETS, kind], [container("P", entries)]))
    site.ingest(packets("01ff0b0c"))
    assert cause in refusal(site, "X") and cause in site.dds("check").out
    assert values(site, "A", "C") == [("1", "12")]
    if has_a_size:
        assert values(site, "B") == [("11",)]
    else:
        assert "its position is not known" in refusal(site, "B")


def test_containers_that_do_not_say_which_packets_they_describe_are_not_used(site):
    write_xtce(site, space_system(OCTETS, [container("P", [entry("A")]), container("Stray", [entry("B")], base=None)]))
    assert "no restriction says" in refusal(site, "B")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"B_T"/>', '"B_X"/>', "line 29, column 1: Parameter: there is no parameter type 'B_X'; did you mean B_T?"),
        (
            '"B_T"><IntegerDataEncoding sizeInBits="8"',
            '"B_T"><IntegerDataEncoding sizeInBits="x"',
            "line 14, column 34",
        ),
        (
            '<ParameterRefEntry parameterRef="B"',
            '<ContainerRefEntry containerRef="P"/><ParameterRefEntry parameterRef="B"',
            "P holds itself",
        ),
    ],
)
def test_a_fault_is_named_by_file_line_and_column_and_the_rest_loads(site, old, new, words):
    write_xtce(site, space_system(OCTETS, [container("P", map(entry, "AB"))]).replace(old, new))
    site.ingest(packets("0a0b"))
    assert words in site.dds("check", status=2).err and words in refusal(site, "B")
    assert values(site, "A") == [("10",)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<SpaceSystem>\n  <a></b>", "0.xml, line 2, column 8: bad XML: mismatched tag"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><SpaceSystem/>', "a DOCTYPE is not allowed"),
        ("<a>" * 200, "nested more than 100 deep"),
        ("<html/>", "starts with SpaceSystem"),
        (
            space_system(
                OCTETS,
                [container(f"C{n}", [f'<ContainerRefEntry containerRef="C{n + 1}"/>'] * 9, None) for n in range(20)],
            ),
            "more than 1000 entries",
        ),
    ],
    ids=range(5),
)
def test_a_file_that_cannot_be_loaded(site, monkeypatch, text, words):
    monkeypatch.setattr("dds_server.parameters.xtce.entries.MAX_ENTRIES", 1000)
    write_xtce(site, text)
    assert words in site.dds("check", status=2).err


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_file_loads_alike_however_it_was_saved(site, save):
    text = space_system([integer_type("A", after="<UnitSet><Unit>°C</Unit></UnitSet>")], [container("P", [entry("A")])])
    write_xtce(site, save(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}'))
    assert [found["unit"] for found in site.dds("parameters", "list", "--json").json if found["name"] == "A"] == ["°C"]


def test_what_yamcs_pymdb_writes(site):
    system = mdb.System("Sat")
    header = mdb.ccsds.add_ccsds_header(system)
    parameters = [
        mdb.IntegerParameter(system, "signed", encoding=mdb.int16le_t),
        mdb.FloatParameter(system, "scaled", encoding=mdb.float32le_t, calibrator=mdb.calibrators.Polynomial([1, 2])),
        mdb.StringParameter(system, "text", encoding=mdb.StringEncoding(length_bits=8)),
        mdb.ArrayParameter(system, "pair", mdb.datatypes.IntegerDataType(encoding=mdb.uint8_t), length=2),
        mdb.AggregateParameter(system, "both", members=[mdb.BooleanMember("on", encoding=mdb.uint8_t)]),
    ]
    entries = [mdb.ParameterEntry(one, **({} if n else {"bitpos": DATA_START})) for n, one in enumerate(parameters)]
    condition = mdb.all_of(mdb.eq(header.tm_apid, 820), mdb.eq(header.tm_secondary_header, "Present"))
    mdb.Container(system, "P", entries, base=header.tm_container, condition=condition)
    system.dump(text := io.StringIO())
    write_xtce(site, text.getvalue())
    site.ingest(packets(struct.pack("<hf", -2, 1.25) + b"\2hi\7\x08\1"))
    names = ["signed", "scaled", "text", "pair[1]", "both.on", "ccsds_packet_id.apid"]
    assert values(site, *names) == [("-2", "3.5", "hi", "8", "True", "820")]


def test_byte_orders_and_arrays_as_tools_for_xtce_1_1_write_them(site):
    order = nested("ByteOrderList", '<Byte byteSignificance="0"/><Byte byteSignificance="1"/>')
    types = [
        integer_type("BESIDE", 16, after=order),
        integer_type("WITHIN", 16, inside=order),
        nested("ArrayParameterType", more='name="LIST_T" arrayTypeRef="A_T" numberOfDimensions="1"'),
        string_type("MARKED", nested("SizeInBits/Fixed/FixedValue", 48), "UTF-16"),
        string_type("REST", nested("SizeInBits/Fixed/FixedValue", 0)),
    ]
    dimension = nested(
        "DimensionList/Dimension", nested("StartingIndex/FixedValue", 0) + nested("EndingIndex/FixedValue", 1)
    )
    array = nested("ArrayParameterRefEntry", dimension, 'parameterRef="LIST"')
    entries = [entry("BESIDE"), entry("WITHIN"), array, entry("MARKED"), entry("REST")]
    write_xtce(site, space_system([*OCTETS, *types], [container("P", entries)]))
    site.ingest(packets("0100 0200 0304 fffe4f004b00 6869"))
    assert values(site, "BESIDE", "WITHIN", "LIST[1]", "MARKED") == [("1", "2", "4", "OK")]
    assert "size is not stated" in refusal(site, "REST")


def test_a_parameter_in_one_of_two_places_and_what_depends_on_it(site):
    context = nested("ContextMatch", comparison("B", 1)) + nested("Calibrator", polynomial(0, 100))
    types = [
        integer_type("V", inside=nested("ContextCalibratorList/ContextCalibrator", context)),
        binary_type("BLOB", dynamic("B", 8)),
    ]
    first, second = (
        entry("B", at(8 * n, "previousEntry") + nested("IncludeCondition", comparison("A", n))) for n in (0, 1)
    )
    entries = [entry("A"), first, second, entry("BLOB"), entry("V"), entry("B"), entry("V")]
    write_xtce(site, space_system([*OCTETS, *types], [container("P", entries)]))
    site.ingest(packets("00 01 aa 05 02 06", "01 ff02 aabb 05 01 06"))
    assert values(site, "B", "BLOB", "V") == [
        ("1", "0xaa", "500"),
        ("2", "", "6"),
        ("2", "0xaabb", "5"),
        ("1", "", "600"),
    ]


def test_a_single_precision_float_at_its_limit_is_valid(site):
    kind = nested("FloatParameterType", '<FloatDataEncoding/><ValidRange maxInclusive="0.1"/>', 'name="F_T"')
    write_xtce(site, space_system([kind], [container("P", [entry("F")])]))
    site.ingest(packets(struct.pack(">f", 0.1), struct.pack(">f", 0.1000001)))
    assert values(site, "F") == [("0.10000000149011612",), ("",)]
