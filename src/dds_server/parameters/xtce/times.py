"""What the counts of absolute and relative times mean."""

from fractions import Fraction

from dds_server.errors import FormatError
from dds_server.formats.ccsds.timecodes import EPOCH_1958, GPS_BEHIND_TAI
from dds_server.formats.text import quote
from dds_server.formats.times import SECOND, parse_time
from dds_server.formats.xmltree import Node
from dds_server.parameters.calibrations import Instant, Polynomial
from dds_server.parameters.xtce.document import Documents, NotDecodedError, fault, number, required
from dds_server.parameters.xtce.types import Type

_TT_AHEAD_OF_TAI = 32_184_000
_EPOCHS = {
    "UNIX": (Instant.UNIX, 0),
    "TAI": (Instant.TAI, EPOCH_1958),
    "GPS": (Instant.TAI, parse_time("1980-01-06T00:00:00") + GPS_BEHIND_TAI),
    "J2000": (Instant.TAI, parse_time("2000-01-01T12:00:00") - _TT_AHEAD_OF_TAI),
}
"""Each with its clock, and the microseconds on that clock."""
_SECONDS_IN = {
    "days": Fraction(86_400),
    "hours": Fraction(3600),
    "minutes": Fraction(60),
    "seconds": Fraction(1),
    "milliseconds": Fraction(1, 10**3),
    "microseconds": Fraction(1, 10**6),
    "nanoseconds": Fraction(1, 10**9),
    "picoseconds": Fraction(1, 10**12),
}
_MOST_SECONDS = 10**11


def absolute_time(type: Type, documents: Documents) -> Instant:
    """Return the calibration from an absolute time's count to a date."""
    unit, offset = _line(type)
    references = type.all("ReferenceTime")
    if not references:
        raise NotDecodedError(type.node, "an absolute time with no ReferenceTime")
    if other := references[0].find("OffsetFrom"):
        raise NotDecodedError(other, "a time that is an OffsetFrom another parameter")
    clock, epoch = _epoch(required(references[0], "Epoch"), documents)
    return Instant(clock, is_decimal=True, unit=unit, offset=epoch + round(offset * SECOND))


def relative_time(type: Type) -> Polynomial | None:
    """Return the calibration to seconds, if the count is not in seconds already."""
    unit, offset = _line(type)
    if unit == 1 and offset == 0:
        return None
    return Polynomial(((0, float(offset)), (1, float(unit))))


def _epoch(node: Node, documents: Documents) -> tuple[str, int]:
    """Read an Epoch as a clock, and the microseconds on that clock."""
    text = node.text.strip().upper()
    if text in _EPOCHS:
        return _EPOCHS[text]
    is_a_date_in_utc = text.endswith("Z") and "T" not in text
    try:
        epoch = parse_time(text.removesuffix("Z") if is_a_date_in_utc else text)
    except FormatError:
        raise fault(node, f"{quote(text)} is neither a date nor one of {', '.join(_EPOCHS)}") from None
    documents.remark_once("a time from a stated epoch is taken to count no leap seconds; Yamcs counts them", node)
    return Instant.UNIX, epoch


def _line(type: Type) -> tuple[Fraction, Fraction]:
    """Return the seconds that a count of 1 adds, and those at a count of 0."""
    if calibrator := type.data.node.find("DefaultCalibrator") or type.data.node.find("ContextCalibratorList"):
        raise NotDecodedError(calibrator, "a calibrator in a time")
    node = next(iter(type.all("Encoding")), type.data.node)
    units = node.get("units", "seconds")
    seconds = _SECONDS_IN.get(units.lower())
    if seconds is None:
        raise NotDecodedError(node, f"a time in {units}")
    return _in_seconds(node, "scale", 1, seconds), _in_seconds(node, "offset", 0, seconds)


def _in_seconds(node: Node, attribute: str, default: int, seconds: Fraction) -> Fraction:
    """Read a number as it was meant: 0.001 as a thousandth, and 2.3283064365386963E-10 as a power of two."""
    value = number(node, attribute, default)
    if not abs(value) * seconds < _MOST_SECONDS:
        raise fault(node, f"{attribute} is too large for a time")
    is_power_of_two = abs(Fraction(value).numerator) == 1
    if is_power_of_two:
        return seconds * Fraction(value)
    return seconds * Fraction(repr(value))
