"""The wire dialects: text to requests, results to files."""

from importlib import import_module
from typing import cast

from dds_server.dialects.protocol import Dialect
from dds_server.dialects.volume import Layout


def dialect(name: str) -> Dialect:
    """Return a dialect, which is the module `dialect` of the package with its name."""
    return cast(Dialect, import_module(f"{__name__}.{name}.dialect"))


def layout(name: str) -> Layout:
    """Return a dialect's names on a volume, which are the module `layout` of its package."""
    return cast(Layout, import_module(f"{__name__}.{name}.layout"))
