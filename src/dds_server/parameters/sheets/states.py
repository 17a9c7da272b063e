"""The states that a cell lists, such as `0=OFF, 1=ON`."""

import re

from dds_server.errors import FormatError
from dds_server.formats.text import parse_integer, printable, quote
from dds_server.parameters.calibrations import States

LONGEST = 50_000
"""The most characters in a list of states."""

_VALUE = r"(?:0[xX][0-9a-fA-F]{1,16}|0[bB][01]{1,64}|-?[0-9]{1,20})"
_RANGE = rf"(?P<low>{_VALUE})(?: ?(?:-|\.\.) ?(?P<high>{_VALUE}))?"
_VALUE_FIRST = re.compile(rf"{_RANGE} ?(?P<sign>=>|->|[=:/]|- ) ?(?P<label>.+)")
_LABEL_FIRST = re.compile(rf"(?P<label>[^=:(]+)[=:(] ?{_RANGE}\)?")
_ANOTHER_STATE = re.compile(r"=|[,;|] ?-?[0-9]")
_UNFINISHED_RANGE = re.compile(r"[0-9] ?(-|\.\.)$")


def parse_states(text: str) -> States:
    """Read a list of states, with each value before its label or after it. Raises FormatError.

    >>> parse_states("0=OFF, 1-3=ON").ranges, parse_states("OFF (0); ON (1)").ranges
    (((0, 0, 'OFF'), (1, 3, 'ON')), ((0, 0, 'OFF'), (1, 1, 'ON')))
    """
    if len(text) > LONGEST:
        raise FormatError(f"the states have more than {LONGEST} characters")
    text = " ".join(text.strip("{}[] \n").replace("\n", ";").split())
    if first := _VALUE_FIRST.fullmatch(text):
        before_a_value = rf"[,;| ](?={_VALUE}(?:(?:-|\.\.){_VALUE})? ?{re.escape(first['sign'])})"
        pattern = _VALUE_FIRST
        items = re.split(before_a_value, text)
    else:
        pattern = _LABEL_FIRST
        items = re.split("[,;|]", text)
    found = []
    for item in items:
        item = item.strip(",;| ")
        if not item:
            continue
        state = pattern.fullmatch(item)
        if not state or _ANOTHER_STATE.search(state["label"]) or _UNFINISHED_RANGE.search(item):
            raise FormatError(f"{quote(item)} is no state; write them as 0=OFF, 1=ON")
        label = printable(state["label"].strip("'\" "))
        low = _value(state["low"])
        high = _value(state["high"]) if state["high"] else low
        found.append((low, high, label))
    _check(found)
    return States(tuple(found))


def _value(text: str) -> int:
    if re.fullmatch("0[01]+", text):
        raise FormatError(f"{text} could be binary or decimal; write 0b{text}, or leave out the leading zero")
    if text.lower().startswith("0b"):
        return int(text, 2)
    return parse_integer(text)


def _check(ranges: list[tuple[int, int, str]]) -> None:
    if not ranges:
        raise FormatError("it lists no states")
    highest: int | None = None
    for low, high, label in sorted(set(ranges)):
        if low > high:
            raise FormatError(f"the values of {quote(label)} fall")
        if highest is not None and low <= highest:
            raise FormatError(f"the value {low} has two states")
        highest = high
