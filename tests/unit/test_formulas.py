"""The language of formulas. Expected values are worked by hand, or by Python's own arithmetic."""

import math
import random

import numpy as np
import pytest

from dds_server.errors import FormatError
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.values import Values
from tests.support.machine import seeds


def result(text, **inputs):
    formula = parse(text)
    given = [inputs[name + "_raw" * (not calibrated)] for name, calibrated in formula.inputs]
    formula.check([isinstance(value, str) for value in given])
    columns = [
        Values(np.array([value or 0], object if isinstance(value, str) else None), np.array([value is not None]))
        for value in given
    ]
    found = formula.evaluate(columns, 1)
    return found.data[0] if found.known[0] else None


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("-2 ** 2 + 2 ^ -1 + 2 ^ 3 ^ 2", 508.5),
        ("1.e1 + .5 + 0x1F + 007", 48.5),
        ("-7 % 4", -3),
        ("6 and 3 or 8 xor 1", 11),
        ("1 + 1 << 3 >> 1", 8),
        ("2 > 1 and 3 <> 4", 1),
        ("1 lor 0 land 0", 1),
        ("not (1 = 2) && !0", 1),
        ("IIF(x .gt. 4, LN(x), 1.LT.2)", math.log(5)),
        ("iif(x.le.4.and.x.ge.0, 1/0, 7)", 7),
        ("round(2.5) + round(-0.5) + round(0.49999999999999994)", 2),
        ("max(x, 2) + arccos(-1) - pi + TRUE", 6),
        ("# a comment\r\nVAR_a := 2; if x == 5 then VAR_a := VAR_a * x; else VAR_a := 0; endif return(VAR_a);", 10),
        ("if x > 1 then return 1; endif; if x > 0 then return 2; endif; return 3;", 1),
        ("if x > 9 then return 1; endif; if x > 0 then return 2; endif; return 3;", 2),
        ("if x > 9 then VAR_a := 1; endif; VAR_a", 0),
        ("if x > 9 then return 1; endif", None),
        ("1 / (x - 5)", None),
        ("iif(sqrt(-x) > 0, 1, 2)", None),
        ("1.5 and 1", None),
        ("1 << 60", None),
    ],
)
def test_a_formula_gives(text, value):
    assert result(text, x=5) == (None if value is None else pytest.approx(value))


def test_inputs_have_views_members_and_paths():
    assert parse("a.b[2].raw + {Power/V}.eng + A.RAW").inputs == (("a.b[2]", False), ("Power/V", True), ("A", False))
    assert result('MODE == "ON" land MODE.raw <> 0', MODE="ON", MODE_raw=3) == 1


def test_an_invalid_input_makes_it_invalid_even_where_it_is_not_needed():
    assert result("iif(1, 2, x)", x=None) is None


def test_whole_numbers_of_64_bits_compare_and_mask_exactly():
    assert (result("x == 9007199254740993", x=2**53), result("x and 0xFF", x=2**62 + 1)) == (0, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("1,5 * x", "character 2: ',' stands where an operator should; write a decimal point"),
        ("2 x", "character 3: 'x' stands where an operator should"),
        ("1 +\n(2", "line 2, character 3: it ends where \\) should"),
        ("x; 2", "this value is not used"),
        ("1 < x < 3", "two comparisons in a row"),
        ("not x", "lnot says whether a number is 0"),
        ("lnot x == 3", "put what is negated in brackets"),
        ("log(x)", "write ln or log10"),
        ("sqr(x)", "did you mean sqrt"),
        ("min(x)", "min takes 2 values, not 1"),
        ("GVAR_a + 1", "GVAR_"),
        ("GVAR_a := 1; 2", "GVAR_a"),
        ("x.time", r"\.time"),
        ("VAR_a + 1", "has no value yet"),
        ('x == "ON"', "compares a text with a number"),
        ('"ON" + 1', "reckons with a text"),
        ('"ON"', "its result is a text"),
        ('__import__("os")', "there is no function"),
        ("1e999", "too large"),
        ("0x" + "f" * 17, "more than 64 bits"),
        pytest.param("(" * 5000 + "1" + ")" * 5000, "nested more than 40 deep", id="brackets"),
        pytest.param("if 1 then " * 2000, "nested more than 40 deep", id="ifs"),
        pytest.param("+".join(map(str, range(3000))), "more than 2000 steps", id="steps"),
        pytest.param("1" + " " * 50_000, "more than 50000 characters", id="length"),
    ],
)
def test_a_fault_is_named(text, cause):
    with pytest.raises(FormatError, match=cause):
        result(text, x=5)


@pytest.mark.parametrize("seed", seeds(3))
def test_random_arithmetic_is_as_pythons(seed):
    noise = random.Random(seed)

    def term(depth):
        if not depth:
            return noise.choice(["x", "2.0", "3.5", "-x", "0.25"])
        text = f"{term(depth - 1)} {noise.choice('+-*/')} {term(noise.randrange(depth))}"
        return noise.choice([text, text, f"({text})", f"-({text}) ** 2"])

    for _ in range(100):
        text = term(3)
        try:
            expected = eval(text, {"x": 1.75})
        except ZeroDivisionError:
            expected = None
        assert result(text, x=1.75) == (None if expected is None else pytest.approx(expected, rel=1e-12)), text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x >> 32", 0xF0000001),
        ("x % 256", 7),
        ("x % 256.0", 7),
        ("x and 15", 7),
        ("x >> 70", 0),
        ("x or 1", None),
        ("x << 1", None),
    ],
)
def test_a_count_of_64_bits_gives_an_exact_result_or_none(text, value):
    assert result(text, x=0xF000000100000007) == value
