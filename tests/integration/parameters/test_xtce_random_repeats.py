"""Seeded random nests of repeats, arrays and choices, against a reader that takes one bit at a time.

Each part of a layout is made twice: as an entry, and as a function that reads it.
"""

import random
import re
from collections import defaultdict
from contextlib import suppress

import pytest

from tests.integration.parameters.test_random_layouts import bits_of
from tests.integration.parameters.test_xtce import binary_type, string_type
from tests.integration.parameters.test_xtce_repeats import (
    aggregate_type,
    array_type,
    dimensions,
    fixed,
    include,
    only_if,
    repeat,
)
from tests.support.databases import (
    DATA_START,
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


class Reader:
    def __init__(self, packet):
        self.bits = bits_of(packet)
        self.at = DATA_START
        self.last = {}
        self.found = []

    def take(self, size):
        if self.at + size > len(self.bits):
            raise EOFError
        self.at += size
        return int("0" + self.bits[self.at - size : self.at], 2)

    def keep(self, name, index, value):
        self.last[name] = value
        self.found.append((name, index, str(value)))


class RandomLayout:
    def __init__(self, seed):
        self.noise = random.Random(seed)
        self.types = []
        self.containers = []
        self.columns = []
        self.named = 0
        self.parts_left = 14
        entries, self.read = self.sequence(0, [], 6)
        self.containers.append(container("P", entries))

    def new_name(self):
        self.named += 1
        return f"F{self.named}"

    def number(self, size, inside=""):
        name = self.new_name()
        self.types.append(integer_type(name, size))
        self.columns.append(name)
        return name, entry(name, inside), lambda reader, index: reader.keep(name, index, reader.take(size))

    def sequence(self, depth, counts, length):
        """A count, some parts that may use it or an outer one, and a number that shows where they end."""
        count, *first = self.number(2)
        parts = [first]
        for _ in range(length):
            self.parts_left -= 1
            kinds = [self.repeated, self.repeated, self.array, self.choice, self.octets, self.text]
            if self.parts_left > 0:
                parts.append(self.noise.choice(kinds[2 * (depth > 2) :])(depth, [*counts, count]))
        parts.append(self.number(self.noise.randint(1, 13))[1:])

        def read(reader, index):
            for _, read_part in parts:
                read_part(reader, index)

        return [text for text, _ in parts], read

    def included(self, depth, counts, inside):
        entries, read = self.sequence(depth, counts, self.noise.randint(0, 2))
        name = self.new_name()
        self.containers.append(container(name, entries, base=None))
        return include(name, inside), read

    def repeated(self, depth, counts):
        count, more = self.noise.choice(counts), self.noise.randint(0, 1)
        gap = self.noise.choice([0, 0, 5, self.noise.choice(counts)])
        how = repeat(dynamic(count, 1, more), gap and (fixed(gap) if gap == 5 else dynamic(gap)))
        if self.noise.random() < 0.7:
            text, read_one = self.included(depth + 1, counts, how)
        else:
            _, text, read_one = self.number(self.noise.randint(1, 9), how)

        def read(reader, index):
            for number in range(reader.last[count] + more):
                if number:
                    reader.at += reader.last.get(gap, gap)
                read_one(reader, (*index, number))

        return text, read

    def array(self, depth, counts):
        name, element, small, large = (self.new_name() for _ in range(4))
        count = self.noise.choice(counts)
        length, is_in_entry = dimensions(dynamic(count, 1, -1)), self.noise.random() < 0.5
        self.types += [integer_type(small, 3), integer_type(large, 10), aggregate_type(element, a=small, b=large)]
        self.types.append(array_type(name, element, "" if is_in_entry else length))
        self.columns += [f"{name}.a", f"{name}.b"]

        def read(reader, index):
            for number in range(reader.last[count]):
                reader.keep(f"{name}.a", (*index, number), reader.take(3))
                reader.keep(f"{name}.b", (*index, number), reader.take(10))

        return nested("ArrayParameterRefEntry", length if is_in_entry else "", f'parameterRef="{name}"'), read

    def choice(self, depth, counts):
        """Its conditions may exclude each other, or be the same, or overlap."""
        key, other = self.noise.choice(counts), self.noise.choice(counts)
        options = []
        for _ in range(self.noise.randint(1, 4)):
            value = self.noise.randint(0, 3)
            is_equal = comparison(key, value)
            condition, holds = self.noise.choice(
                [
                    *[(is_equal, lambda last, value=value: last[key] == value)] * 4,
                    (comparison(key, value, "<"), lambda last, value=value: last[key] < value),
                    (
                        nested("ComparisonList", is_equal + comparison(other, 1, "!=")),
                        lambda last, value=value: last[key] == value and last[other] != 1,
                    ),
                ]
            )
            options.append((holds, *self.included(depth, counts, only_if(condition))))

        def read(reader, index):
            for holds, _, read_one in options:
                if holds(reader.last):
                    read_one(reader, index)

        return "".join(text for _, text, _ in options), read

    def octets(self, depth, counts):
        name, count = self.new_name(), self.noise.choice(counts)
        self.types.append(binary_type(name, dynamic(count, 8, 8)))
        self.columns.append(name)

        def read(reader, index):
            size = reader.last[count] + 1
            reader.keep(name, index, "0x" + reader.take(8 * size).to_bytes(size).hex())

        return entry(name), read

    def text(self, depth, counts):
        """Only its size is checked, by the fields after it."""
        name = self.new_name()
        self.types.append(string_type(name, nested("SizeInBits/TerminationChar", "00")))

        def read(reader, index):
            while reader.take(8):
                pass

        return entry(name), read


@pytest.mark.parametrize("seed", range(12))
def test_every_value_has_the_index_that_a_naive_reader_gives_it(site, seed):
    layout = RandomLayout(seed)
    noise = layout.noise
    write_xtce(site, space_system(layout.types, layout.containers))
    lengths = [noise.choice([900, 900, noise.randint(1, 60)]) for _ in range(30)]
    sent = packets(*([noise.randrange(256) * (noise.random() < 0.7) for _ in range(length)] for length in lengths))
    site.ingest(sent)

    expected = defaultdict(list)
    for number, packet in enumerate(sent):
        reader = Reader(packet)
        with suppress(EOFError):
            layout.read(reader, ())
        for name, index, value in reader.found:
            expected[name].append((number, index, value))

    found = defaultdict(list)
    for row in exported(site, "COUNT", *layout.columns):
        if row["COUNT"]:
            number = int(row["COUNT"])
        index = tuple(map(int, re.findall(r"\d+", row.get("index", ""))))
        for name in layout.columns:
            if row[name]:
                found[name].append((number, index, row[name]))
    assert found == expected
