"""Seeded random layouts, against a reader that takes one bit at a time."""

import math
import random
import struct

import pytest

from tests.support.databases import (
    DATA_START,
    at,
    container,
    dynamic,
    entry,
    exported,
    integer_type,
    packets,
    pcf,
    space_system,
    write_mib,
    write_xtce,
)


def bits_of(data):
    return "".join(f"{octet:08b}" for octet in data)


def naive(bits, start, size, encoding, little=False):
    if start is None or start + size > len(bits):
        return None
    own = bits[start : start + size]
    if little:
        own = "".join(own[place : place + 8] for place in reversed(range(0, size, 8)))
    if encoding == "binary":
        return "0x" + int(own, 2).to_bytes(-(-size // 8)).hex() if size else None
    if encoding == "IEEE754":
        return struct.unpack({16: ">e", 32: ">f", 64: ">d"}[size], int(own, 2).to_bytes(size // 8))[0]
    if encoding == "MILSTD_1750A":
        fraction = naive(own[:24] + own[32:], 0, size - 8, "twosComplement") / 2 ** (size - 9)
        return fraction * 2.0 ** naive(own, 24, 8, "twosComplement")
    if encoding == "unsigned" or own[0] == "0":
        return int(own, 2)
    return {"twosComplement": int(own, 2) - 2**size, "onesComplement": int(own, 2) - 2**size + 1}.get(
        encoding, -int("0" + own[1:], 2)
    )


def assert_same(cell, expected, what):
    if isinstance(expected, float):
        assert float(cell) == expected or (math.isnan(expected) and cell == "nan"), what
        assert not (expected.is_integer() and abs(expected) < 1e22 and "." in cell), what
    else:
        assert cell == ("" if expected is None else str(expected)), what


def random_contents(noise, longest):
    return [noise.randbytes(noise.choice([longest, longest, noise.randint(1, longest)])) for _ in range(25)]


@pytest.mark.parametrize("seed", range(4))
def test_xtce(site, seed):
    noise, fields, types, entries = random.Random(seed), [], [integer_type("N", 4)], [entry("N")]
    for number in range(60):
        name, encoding = (
            f"F{number}",
            noise.choice(
                ["unsigned", "twosComplement", "onesComplement", "signMagnitude"] * 2
                + ["IEEE754", "MILSTD_1750A", "binary"]
            ),
        )
        size = noise.choice(
            {"IEEE754": [16, 32, 64], "MILSTD_1750A": [32, 48]}.get(encoding, [*range(1, 65), 16, 32, 64])
        )
        little = size % 8 == 0 and encoding != "binary" and noise.random() < 0.5
        order = 'byteOrder="leastSignificantByteFirst"' * little
        kind = integer_type(name, size, encoding, more=order)
        if encoding == "binary":
            data = f"<BinaryDataEncoding><SizeInBits>{dynamic('N', 3, size % 5)}</SizeInBits></BinaryDataEncoding>"
            kind = f'<BinaryParameterType name="{name}_T">{data}</BinaryParameterType>'
        elif encoding[0].isupper():
            kind = kind.replace("Integer", "Float")
        location = noise.choice(
            [None] * 6
            + [("containerStart", DATA_START + noise.randint(0, 900)), ("previousEntry", noise.randint(-1, 9))]
        )
        types.append(kind)
        entries.append(entry(name, at(*location[::-1]) if location else ""))
        fields.append((name, encoding, size, little, location))
    write_xtce(site, space_system(types, [container("P", entries)]))
    sent = packets(*random_contents(noise, 260))
    site.ingest(sent)
    for row, packet in zip(exported(site, *(field[0] for field in fields)), sent, strict=True):
        bits, position = bits_of(packet), DATA_START + 4
        for name, encoding, size, little, location in fields:
            if location:
                position = location[1] + (position if location[0] == "previousEntry" else 0)
            size = 3 * naive(bits, DATA_START, 4, "unsigned") + size % 5 if encoding == "binary" else size
            assert_same(row[name], naive(bits, position, size, encoding, little), (name, encoding, size, little))
            position += size


@pytest.mark.parametrize("seed", range(3))
def test_mib(site, seed):
    noise, widths = random.Random(seed), [*range(4, 17), 24, 32]
    kinds = [(1, 0, 1, "unsigned"), (5, 1, 32, "IEEE754"), (5, 2, 64, "IEEE754"), (5, 3, 32, "MILSTD_1750A")] * 6
    kinds += [(2, size, size, "unsigned") for size in range(1, 33)] + [(7, 3, 24, "binary")]
    kinds += [
        (ptc, pfc, size, "unsigned" if ptc == 3 else "twosComplement")
        for ptc in (3, 4)
        for pfc, size in enumerate(widths)
    ]
    fields = {
        f"F{n}": (noise.choice(kinds), noise.randint(0, 700), noise.randint(1, 3), noise.randint(1, 70))
        for n in range(80)
    }
    write_mib(
        site,
        pcf=[pcf(name, *kind[:2]) for name, (kind, *_) in fields.items()],
        plf=[[name, 1, *divmod(start, 8), count, step, 0, 10] for name, (_, start, count, step) in fields.items()],
    )
    sent = packets(*random_contents(noise, 90))
    site.ingest(sent)
    samples = [(bits_of(packet), sample) for packet in sent for sample in range(3)]
    for row, (bits, sample) in zip(exported(site, *fields), samples, strict=True):
        for name, ((*_, size, encoding), start, count, step) in fields.items():
            place = start + sample * step if sample < count else None
            assert_same(row[name], naive(bits, place, size, encoding), (name, encoding, size))
