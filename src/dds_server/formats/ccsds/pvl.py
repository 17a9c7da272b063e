"""The part of Parameter Value Language (CCSDS 641.0-B) that acknowledgements, catalogues and volumes use."""

import re
from collections.abc import Mapping

from dds_server.formats.times import format_seconds

_RESERVED = {"END", "NULL", "TRUE", "FALSE", "NAN", "INF", "INFINITY"} | {
    prefix + word for prefix in ("", "BEGIN_", "END_") for word in ("OBJECT", "GROUP")
}
_TOKENS = re.compile(r"""/\*.*?\*/|([\w/-]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^;\n]*))""", re.DOTALL)


class Bare(str):
    """A value that is written as it is, without quotes."""


def word(text: str) -> str:
    """Mark a text as bare, if PVL would read it back as the same text without quotes."""
    if re.fullmatch(r"[A-Z][A-Z0-9_]*", text) and text not in _RESERVED:
        return Bare(text)
    return text


def time(value: int | None, otherwise: str = "") -> str:
    """Write a time to the second as a bare value, or return `otherwise` if there is none."""
    return otherwise if value is None else Bare(format_seconds(value))


def _plain(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)


def comment(text: str) -> str:
    """Write a comment on a line. Any marks in the text that would close it, or open another, are broken up."""
    harmless = re.sub(r"(?<=[*])/|(?<=/)[*]", " ", _plain(text))
    return f"/* {harmless} */\n"


def statements(values: Mapping[str, str | int], indent: str = "") -> str:
    """Write a statement for each value. PVL has no escapes, so a double quote in a string becomes a single one.

    >>> statements({"A": word("EDI"), "B": 'say "hi"', "C": 7})
    'A = EDI;\\nB = "say \\'hi\\'";\\nC = 7;\\n'
    """

    def written(value: str | int) -> str:
        if isinstance(value, Bare | int):
            return str(value)
        return '"' + _plain(value).replace('"', "'") + '"'

    return "".join(f"{indent}{name} = {written(value)};\n" for name, value in values.items())


def group(name: str, values: Mapping[str, str | int]) -> str:
    """Write the statements as a named object."""
    return f"BEGIN_OBJECT = {name};\n{statements(values, '  ')}END_OBJECT = {name};\n"


def read(text: str) -> list[tuple[str, str]]:
    """Return the name and the value of every statement, in order and as text."""
    return [(name.upper(), one or other or bare.strip()) for name, one, other, bare in _TOKENS.findall(text) if name]
