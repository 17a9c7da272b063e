"""Tuning the C library's allocator.

Left alone, glibc keeps a heap for each thread, and hands large buffers back only to have them cleared again.
"""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def reuse_memory(largest: int, kept: int) -> None:
    """Have buffers of up to `largest` octets come from one heap, which keeps up to `kept` free octets."""
    with suppress(AttributeError):  # glibc alone has this
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, largest)
        mallopt(_M_TRIM_THRESHOLD, kept)
        mallopt(_M_ARENA_MAX, 1)
