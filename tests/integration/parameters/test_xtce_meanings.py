"""XTCE's times, bit orders, math operations, alarms and encodings, and what `dds check` lists as not used."""

import math
import struct

import pytest

from dds_server.formats.xmltree import parse_tree
from dds_server.parameters.model import Limit, Limits
from dds_server.parameters.xtce import containers
from tests.integration.parameters.test_xtce import OCTETS, refusal, values
from tests.support.databases import (
    DATA_START,
    at,
    comparison,
    container,
    entry,
    integer_type,
    nested,
    packets,
    space_system,
    write_xtce,
)


def overlaid(site, types, *contents):
    """Make a database whose parameters all start at the same bit, and archive packets for it."""
    names = [text.split('"')[1].removesuffix("_T") for text in types]
    write_xtce(site, space_system(types, [container("P", [entry(name, at(DATA_START)) for name in names])]))
    site.ingest(packets(*contents))
    return names


def time_type(name, reference, more="", size=32, tag="AbsoluteTimeParameterType"):
    encoding = nested("Encoding", f'<IntegerDataEncoding sizeInBits="{size}"/>', more)
    return nested(tag, encoding + (reference and nested("ReferenceTime", reference)), f'name="{name}_T"')


def test_epochs(site):
    epochs = ["UNIX", "GPS", "J2000", "1980-01-01", "2000-01-01T13:00:00.5+01:00"]
    types = [time_type(f"T{number}", nested("Epoch", epoch)) for number, epoch in enumerate(epochs)]
    types.append(time_type("TAI", nested("Epoch", "TAI"), 'offset="1e9"'))
    names = overlaid(site, types, struct.pack(">I", 10**9))
    assert values(site, *names) == [  # those with leap seconds are as astropy gives them
        (
            "2001-09-09T01:46:40.000000Z",
            "2011-09-14T01:46:25.000000Z",
            "2031-09-09T13:45:30.816000Z",
            "2011-09-09T01:46:40.000000Z",
            "2031-09-09T13:46:40.500000Z",
            "2021-05-18T03:32:43.000000Z",
        )
    ]
    assert "is taken to count no leap seconds" in site.dds("check").out


def test_a_time_keeps_its_microseconds_at_any_scale(site):
    unix = nested("Epoch", "UNIX")
    types = [
        time_type("BINARY", unix, 'scale="2.3283064365386963E-10"', 64),
        time_type("MILLIS", unix, 'scale="0.001" offset="0.25"'),
        time_type("DAYS", unix, 'units="days" offset="1"', 8),
        time_type("SPAN", "", 'scale="0.5"', 8, "RelativeTimeParameterType"),
    ]
    names = overlaid(site, types, struct.pack(">II", 4_000_000_001, 0xFFFFFFFF))
    assert values(site, *names) == [
        ("2096-10-02T07:06:41.999999Z", "1970-02-16T07:06:40.251000Z", "1970-08-28T00:00:00.000000Z", "119")
    ]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (time_type("T", '<OffsetFrom parameterRef="COARSE"/>'), "OffsetFrom"),
        (time_type("T", nested("Epoch", "UNIX"), 'units="months"'), "a time in months"),
        (time_type("T", nested("Epoch", "launch")), "is neither a date nor one of"),
    ],
)
def test_a_time_that_cannot_be_dated_has_only_its_raw_value(site, kind, words):
    overlaid(site, [kind], "00000007")
    assert words in refusal(site, "T")
    assert values(site, "T", "--raw") == [("", "7")]


LOW_BIT = 'bitOrder="leastSignificantBitFirst"'
LITTLE = f'{LOW_BIT} byteOrder="leastSignificantByteFirst"'


def test_the_bit_order_is_ignored_only_on_whole_little_endian_octets(site):
    types = [integer_type("WORD", 16, more=LITTLE), integer_type("OCTET", more=LOW_BIT)]
    overlaid(site, [*types, integer_type("BIG", 16, more=LOW_BIT), integer_type("BITS", 3, more=LITTLE)], "0102")
    assert values(site, "WORD", "OCTET") == [("513", "1")]
    assert "bit order" in refusal(site, "BIG") and "bit order" in refusal(site, "BITS")


def test_the_bit_order_is_refused_where_it_may_be_meant(site):
    types = [integer_type("OCTET", more=LOW_BIT), integer_type("SHIFTED", more=LITTLE)]
    write_xtce(site, space_system(types, [container("P", [entry("OCTET"), entry("SHIFTED", at(4, "previousEntry"))])]))
    assert "bit order" in refusal(site, "OCTET") and "bit order" in refusal(site, "SHIFTED")


def postfix(text):
    steps = []
    for word in text.split():
        if word == "x":
            steps.append("<ThisParameterOperand/>")
        elif word.isupper():
            steps.append(f'<ParameterInstanceRefOperand parameterRef="{word}"/>')
        else:
            is_number = word.replace(".", "").isdigit()
            steps.append(nested("ValueOperand" if is_number else "Operator", word.replace("&", "&amp;")))
    return "".join(steps)


def math_type(name, text):
    calibrator = nested("DefaultCalibrator/MathOperationCalibrator", postfix(text))
    return integer_type(name, inside=calibrator, tag="FloatParameterType")


def test_math_calibrators(site):
    results = {
        "x 8 /": 0.5,
        "x 3 ^": 64,
        "x 3 y^x": 81,
        "x 1/x": 0.25,
        "x 10 swap -": 6,
        "x dup * 1 drop": 16,
        "x 1 over - -": 7,
        "x 6 & 1 |": 5,
        "x 25 * log": 2,
        "x 2.5 / int": 1,
        "x 3 > 0 ! &&": 1,
        "x APID +": 824,
        "x ln": math.log(4),
    }
    names = overlaid(site, [math_type(f"M{number}", text) for number, text in enumerate(results)], [4])
    assert list(map(float, values(site, *names)[0])) == pytest.approx(list(results.values()), rel=1e-15)


def test_a_math_calibrator_in_a_context_and_with_no_result(site):
    calibrator = nested("Calibrator/MathOperationCalibrator", postfix("x 1/x"))
    context = nested("ContextMatch", comparison("COUNT", 2, "<")) + calibrator
    overlaid(
        site, [integer_type("X", inside=nested("ContextCalibratorList/ContextCalibrator", context))], [4], [0], [4]
    )
    assert values(site, "X") == [("0.25",), ("",), ("4",)]


@pytest.mark.parametrize(("text", "words"), [("x +", "+ has too few values"), ("x 1", "leaves 2")])
def test_a_math_calibrator_that_does_not_add_up_is_a_fault(site, text, words):
    overlaid(site, [math_type("X", text)], [4])
    assert words in site.dds("check", status=2).err


def test_a_math_algorithm_and_what_is_not_used(site):
    operation = nested("MathOperation", postfix("A B /"), 'outputParameterRef="RATIO"')
    algorithms = nested("MathAlgorithm", operation, 'name="m"') + '<CustomAlgorithm name="c"/>' * 300
    types = [*OCTETS[:2], '<FloatParameterType name="RATIO_T"/>', integer_type("C", inside="<ErrorDetectCorrect/>")]
    text = space_system(types, [container("P", map(entry, "ABC"))])
    write_xtce(site, text.replace("</ContainerSet>", "</ContainerSet>" + nested("AlgorithmSet", algorithms)))
    site.ingest(packets("030400"))
    assert values(site, "RATIO") == [("0.75",)]
    said = site.dds("check").out
    assert "ErrorDetectCorrect is not used" in said and "CustomAlgorithm is not used, here and in 299 more" in said
    assert said.count("is not used") == 2


def with_alarms(alarms, tag="IntegerParameterType"):
    states = "".join(f'<Enumeration value="{n}" label="{label}"/>' for n, label in enumerate(["OK", "WARM", "HOT"]))
    kind = integer_type("X", tag=tag, after=nested("EnumerationList", states) * tag.startswith("Enum") + alarms)
    if tag == "FloatParameterType":
        kind = nested(tag, f"<FloatDataEncoding/>{alarms}", 'name="X_T"')
    text = space_system([kind], [container("P", [entry("X")])])
    return containers.load([parse_tree(text.encode(), "a.xml")], {}, {}).parameters["X"]


def ranges(form="outside", **levels):
    inside = "".join(f"<{level}Range {ends}/>" for level, ends in levels.items())
    return nested("StaticAlarmRanges", inside, f'rangeForm="{form}"')


def test_static_ranges_become_the_narrowest_soft_and_hard_limit():
    levels = ranges(
        Watch='minInclusive="10" maxInclusive="INF"',
        Warning='minInclusive="5" maxExclusive="90"',
        Distress='minExclusive="2"',
        Severe='minInclusive="0" maxInclusive="99"',
    )
    alarm = nested("DefaultAlarm", levels, 'minViolations="3"')
    assert with_alarms(alarm).limits == Limits((Limit(False, 10, 89), Limit(True, 3, 99)), 3)
    assert with_alarms(alarm, "FloatParameterType").limits.rows[0].high == math.nextafter(90, 0)


def test_the_inside_form_is_a_limit_only_with_one_end():
    alarm = nested("DefaultAlarm", ranges("inside", Warning='minInclusive="50"', Critical='maxExclusive="5"'))
    assert with_alarms(alarm).limits == Limits((Limit(False, high=49), Limit(True, low=5)))
    found = with_alarms(nested("DefaultAlarm", ranges("inside", Warning='minInclusive="5" maxInclusive="9"')))
    assert found.limits is None and "inside a range" in found.limits_fault


def test_a_context_alarm_replaces_the_default_at_both_levels():
    context = ranges(Warning='maxInclusive="200"') + nested("ContextMatch", comparison("SID", 1))
    default = nested("DefaultAlarm", ranges(Critical='maxInclusive="9"') + "<ChangeAlarmRanges/>")
    found = with_alarms(default + nested("ContextAlarmList/ContextAlarm", context))
    rows = [(row.is_hard, row.high, row.applies is not None) for row in found.limits.rows]
    assert rows == [(False, 200, True), (True, None, True), (True, 9, False)]
    assert "ChangeAlarmRanges" in found.limits_fault


def test_alarms_on_states():
    levels = {"OK": "normal", "WARM": "warning"}
    listed = "".join(f'<EnumerationAlarm enumerationLabel="{one}" alarmLevel="{levels[one]}"/>' for one in levels)
    alarm = nested("DefaultAlarm", nested("EnumerationAlarmList", listed), 'defaultAlarmLevel="critical"')
    soft, hard = with_alarms(alarm, "EnumeratedParameterType").limits.rows
    assert (soft.allowed, hard.allowed) == ({"OK", "HOT"}, {"OK", "WARM"})
    assert "no state 'WRM'" in with_alarms(alarm.replace("WARM", "WRM"), "EnumeratedParameterType").limits_fault

    alarm = nested("DefaultAlarm/AlarmConditions/CriticalAlarm", comparison("X", "true"))
    assert with_alarms(alarm, "BooleanParameterType").limits.rows == (Limit(True, allowed=frozenset({"False"})),)
    of_another = alarm.replace('"X"', '"FLAG"')
    assert "own state" in with_alarms(of_another, "BooleanParameterType").limits_fault


@pytest.mark.parametrize(
    ("declared", "saved", "unit"),
    [
        ("latin2", "iso-8859-2", "őč"),
        ("Latin-2", "iso-8859-2", "őč"),
        ("ISO-8859-2", "utf-8", "őč"),
        ("ISO-8859-13", "iso-8859-13", "ėų"),
        ("windows-1251", "cp1251", "Дж"),
        ("Shift_JIS", "shift_jis", "度"),
        ("ISO-2022-JP", "iso-2022-jp", "度"),
        ("ISO-2022-JP", "utf-8", "度"),
        ("ISO-8859-1", "cp1252", "‰"),
    ],
)
def test_a_file_is_read_in_the_encoding_that_it_declares(declared, saved, unit):
    data = f'<?xml version="1.0" encoding="{declared}"?><Unit>{unit}</Unit>'.encode(saved)
    assert parse_tree(data, "a.xml").text == unit


def test_an_unknown_encoding_is_refused(site):
    write_xtce(site, b'<?xml version="1.0" encoding="Klingon"?><SpaceSystem name="\xe9"/>')
    assert "it declares the encoding Klingon" in site.dds("check", status=2).err
