"""Raw values from the bits of many packets at once. The caller sees to it that the bits are there."""

import codecs
from dataclasses import replace
from decimal import Context
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.formats.text import printable
from dds_server.parameters.model import FLOAT_BITS, INTEGERS, STRINGS, Coding, Encoding
from dds_server.parameters.values import Values

Words = NDArray[np.uint64]

PADDING = bytes(12)
"""After the last packet, so that a word can be read wherever a field or a packet starts."""

_BYTE_ORDER_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_FLOATS = {16: np.float16, 32: np.float32, 64: np.float64}
_CDS_WIDTH = 48
"""The bits of a CDS time's day and millisecond. Any that follow count microseconds."""
_MICROS_IN_A_DAY = 86_400_000_000
_MILLIS_IN_THE_LONGEST_DAY = 86_401_000
"""That is a day with a leap second."""


def kind_of(encoding: Encoding, width: int) -> np.dtype[Any]:
    """Return the type of the raw values that an encoding gives."""
    if encoding.coding in STRINGS:
        return np.dtype(object)
    if encoding.coding == Coding.UNSIGNED and width == 64:
        return np.dtype(np.uint64)
    if encoding.coding in INTEGERS:
        return np.dtype(np.int64)
    return np.dtype(np.float64)


def is_too_wide_for_a_float(encoding: Encoding, width: int) -> bool:
    """Say whether a field is a time that has more digits than a float."""
    return encoding.coding in (Coding.CUC, Coding.SIGNED_CUC) and width > FLOAT_BITS


def ticks(data: Octets, starts: Integers, width: int, encoding: Encoding, there: Mask) -> Values:
    """Read a CUC as a whole number of its smallest unit."""
    coding = Coding.UNSIGNED if encoding.coding == Coding.CUC else Coding.TWOS_COMPLEMENT
    return numbers(data, starts, width, replace(encoding, coding=coding), there)


def exact_seconds(counted: Values, encoding: Encoding) -> Values:
    """Turn ticks into decimal numbers that have all their digits."""
    exactly = Context(prec=100)
    seconds = [exactly.divide(count, 1 << encoding.fraction_bits) for count in counted.data.tolist()]
    return Values(np.array(seconds, object), counted.known)


def words(data: Octets, starts: Integers, width: int) -> Words:
    """Read up to 64 bits from each of these bit positions. The data must end with PADDING."""
    if width > 56:  # with the bits before them in their first octet, they would not fit one read
        high = words(data, starts, width - 32)
        low = words(data, starts + width - 32, 32)
        return (high << np.uint64(32)) | low
    word_at_each_octet = np.ndarray((len(data) - 7,), ">u8", data.data, strides=(1,))
    found: Words = word_at_each_octet[starts >> 3].astype(np.uint64)
    found <<= (starts & 7).view(np.uint64)
    found >>= np.uint64(64 - width)
    return found


def _signed(bits: Words, width: int) -> Integers:
    """Read the lowest bits of each word as a two's complement."""
    unused = 64 - width
    return (bits << np.uint64(unused)).view(np.int64) >> unused


def _ones(count: int) -> int:
    """Return a mask of the lowest bits."""
    return (1 << count) - 1


def _integer(bits: Words, coding: Coding, width: int) -> NDArray[Any]:
    if coding == Coding.UNSIGNED:
        return bits if width == 64 else bits.view(np.int64)
    signed = _signed(bits, width)
    if coding == Coding.SIGN_MAGNITUDE:
        magnitude = signed & _ones(width - 1)
        return np.where(signed < 0, -magnitude, signed)
    if coding == Coding.ONES_COMPLEMENT:
        return signed + (signed < 0)
    return signed


def _mil_1750a(bits: Words, width: int) -> NDArray[np.float64]:
    """Read floats of MIL-STD-1750A.

    Each has a fraction of 24 bits and an exponent of 8, both signed. The extended form has 16 more bits of fraction.
    """
    extra = width - 32
    head = bits >> np.uint64(extra)
    tail = bits.view(np.int64) & _ones(extra)
    fraction = (_signed(head >> np.uint64(8), 24) << extra) | tail
    exponent = _signed(head, 8)
    bits_after_the_point = 23 + extra
    return np.ldexp(fraction.astype(np.float64), exponent - bits_after_the_point)


def _seconds(bits: Words, encoding: Encoding, width: int) -> tuple[NDArray[np.float64], Mask]:
    """Read times in seconds, and say which of them have all their parts in range."""
    if encoding.coding == Coding.UNIX:
        seconds, micros = np.divmod(bits, np.uint64(1 << 32))
        return seconds + micros / 1e6, micros < 10**6
    if encoding.coding == Coding.CDS:
        bits, micros = np.divmod(bits, np.uint64(1 << (width - _CDS_WIDTH)))
        days, millis = np.divmod(bits, np.uint64(1 << 32))
        in_range = (millis < _MILLIS_IN_THE_LONGEST_DAY) & (micros < 1000)
        return (days * _MICROS_IN_A_DAY + millis * 1000 + micros) / 1e6, in_range
    counted = _signed(bits, width) if encoding.coding == Coding.SIGNED_CUC else bits
    return counted / 2.0**encoding.fraction_bits, np.ones(len(bits), bool)


def numbers(data: Octets, starts: Integers, width: int, encoding: Encoding, there: Mask) -> Values:
    """Read a number or a time at each of these bit positions. It is missing where `there` is false."""
    bits = words(data, starts, width)
    if encoding.little_endian:
        bits = bits.byteswap() >> np.uint64(64 - width)
    if encoding.coding in INTEGERS:
        return Values(_integer(bits, encoding.coding, width), there)
    if encoding.coding == Coding.IEEE_754:
        return Values(bits.astype(f"u{width // 8}").view(_FLOATS[width]).astype(np.float64), there)
    if encoding.coding == Coding.MIL_1750A:
        return Values(_mil_1750a(bits, width), there)
    seconds, in_range = _seconds(bits, encoding, width)
    return Values(seconds, there & in_range)


def octets_at(data: Octets, start: int, size: int) -> bytes:
    """Read `size` bits from a bit position. Bits that do not fill their octets get zeros in front."""
    end = start + size
    octets = data[start // 8 : (end + 7) // 8].tobytes()
    if start % 8 == size % 8 == 0:
        return octets
    bits_after_the_end = -end % 8
    number = (int.from_bytes(octets) >> bits_after_the_end) & _ones(size)
    return number.to_bytes((size + 7) // 8)


def text_span(octets: bytes, encoding: Encoding) -> tuple[int, int] | None:
    """Find the start and end of a text by its size tag or terminator; None if these octets do not hold its end."""
    if encoding.size_tag:
        start = encoding.size_tag // 8
        end = start + int.from_bytes(octets[:start], "little" if encoding.little_endian else "big")
        if end > len(octets):
            return None
        return start, end
    # The difference leaves out a byte order mark, if the charset writes one.
    character_size = len("  ".encode(encoding.charset)) - len(" ".encode(encoding.charset))
    end = octets.find(encoding.terminator)
    while end >= 0:
        if end % character_size == 0:
            return 0, end
        end = octets.find(encoding.terminator, end + 1)
    return None


def _string(octets: bytes, encoding: Encoding) -> str | None:
    """Decode a text, or write octets in hexadecimal. Return None if a size tag reaches beyond them."""
    if encoding.coding == Coding.OCTETS:
        return f"0x{octets.hex()}" if octets else ""
    if encoding.size_tag or encoding.terminator:
        if span := text_span(octets, encoding):
            octets = octets[slice(*span)]
        elif encoding.size_tag:  # but a text that fills its field needs no terminator
            return None
    charset = encoding.charset
    if charset.endswith(("-le", "-be")) and octets.startswith(_BYTE_ORDER_MARKS):
        charset = charset[:-3]
    text = octets.decode(charset, "backslashreplace")
    if encoding.size_tag:
        return printable(text.rstrip("\0"))
    # A program in C leaves what an earlier text wrote behind the NUL.
    return printable(text.partition("\0")[0])


def strings(data: Octets, starts: Integers, sizes: Integers, encoding: Encoding, there: Mask) -> Values:
    """Read a text or a run of octets at each of these bit positions. It is missing where `there` is false."""
    found = Values.missing(len(starts), np.dtype(object))
    places = np.flatnonzero(there).tolist()
    for place, start, size in zip(places, starts[there].tolist(), sizes[there].tolist(), strict=True):
        text = _string(octets_at(data, start, size), encoding)
        if text is not None:
            found.data[place] = text
            found.known[place] = True
    return found
