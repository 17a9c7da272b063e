"""What a profile says about one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Keys:
    """The keys of `config.fieldtables.FieldTable`, which has checked them."""

    file: Path
    apid: int
    type: int | None = None
    subtype: int | None = None
    match: Mapping[str, int] = field(default_factory=dict)
    packet: str = ""
    name: str = ""
    prefix: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    data_type: str = ""
    types: Mapping[str, str] = field(default_factory=dict)
    states: Mapping[str, str] = field(default_factory=dict)
    byte_order: str = "big"
    bit_numbering: str | None = None
    count_from: int | None = None
    size: int | None = None
    coefficients: str | None = None
    decimal: str | None = None


def in_any_case(entries: Mapping[str, str], word: str) -> str | None:
    """Look a word up, whatever its letter case."""
    return next((value for key, value in entries.items() if key.strip().lower() == word.lower()), None)
