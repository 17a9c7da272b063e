import random

import numpy as np
import pytest

from dds_server.formats.columns import as_octets, unsigned


@pytest.mark.parametrize("width", range(8))
@pytest.mark.parametrize("size", [0, 1, 3, 7, 8, 30])
def test_numbers_are_big_endian_with_zeros_past_the_end(width, size):
    data = random.Random(size).randbytes(size)
    expected = [int.from_bytes((data + bytes(20))[start : start + width]) for start in range(size + 10)]
    assert unsigned(as_octets(data), np.arange(size + 10), width).tolist() == expected
    assert unsigned(as_octets(data), np.arange(size + 10, dtype=np.uint32), width).tolist() == expected
