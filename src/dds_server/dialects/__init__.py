"""The wire dialects: text to requests, results to files."""

from importlib import import_module
from typing import cast

from dds_server.dialects.protocol import Dialect
from dds_server.dialects.volume import Layout


def dialect(name: str) -> Dialect:
    """A dialect is the module `dialect` of the package with its name."""
    return cast(Dialect, import_module(f"{__name__}.{name}.dialect"))


def layout(name: str) -> Layout:
    """Its names on a volume are the module `layout`."""
    return cast(Layout, import_module(f"{__name__}.{name}.layout"))
