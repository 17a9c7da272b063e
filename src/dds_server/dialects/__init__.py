"""The wire dialects: text to requests, results to files."""

from importlib import import_module
from typing import cast

from dds_server.dialects.protocol import Dialect


def dialect(name: str) -> Dialect:
    """A dialect is the module `dialect` of the package with its name."""
    return cast(Dialect, import_module(f"{__name__}.{name}.dialect"))
