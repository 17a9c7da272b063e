"""Cutting the text of a formula into words, numbers and signs."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.text import quote

LONGEST = 50_000
"""The most characters in a formula, with its comments."""

_DOTTED = r"\.(?:gt|ge|lt|le|eq|ne|and|or|not)\."
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\r\n]*)
    |(?P<sign>{_DOTTED}|\*\*|:=|==|!=|<>|<=|>=|<<|>>|&&|\|\||[-+*/%^<>=(),;&|!\N{{MINUS SIGN}}])
    |(?P<number>0x[0-9a-f]+|(?:[0-9]+(?:(?!{_DOTTED})\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?)
    |(?P<word>[^\W\d]\w*(?:(?!{_DOTTED})\.\w+|\[[0-9]+\])*)
    |(?P<name>\{{[^{{}}\r\n]+\}}(?:\.\w+)?)
    |(?P<text>"[^"\r\n]*"|'[^'\r\n]*')""",
    re.VERBOSE | re.IGNORECASE,
)
_SIGNS = {"land", "lor", "lxor", "lnot", "and", "or", "xor", "not", "if", "then", "else", "endif", "return"}
"""The words that are operators or keywords, and so cannot be names."""
_SPELLINGS = {
    "^": "**",
    "=": "==",
    "<>": "!=",
    "&&": "land",
    "||": "lor",
    "!": "lnot",
    "&": "and",
    "|": "or",
    "\N{MINUS SIGN}": "-",
    ".eq.": "==",
    ".ne.": "!=",
    ".lt.": "<",
    ".le.": "<=",
    ".gt.": ">",
    ".ge.": ">=",
    ".and.": "land",
    ".or.": "lor",
    ".not.": "lnot",
}


class Token(NamedTuple):
    kind: str
    """sign, number, word, name (in braces), text or end."""
    text: str
    """As it is written, but a sign with several spellings has the one that the parser knows."""
    place: int


def where(text: str, place: int) -> str:
    """Name a place in a formula for a message, with its line if the formula has several."""
    if "\n" not in text.strip():
        return f"character {place + 1}"
    line = text.count("\n", 0, place) + 1
    column = place - text.rfind("\n", 0, place)
    return f"line {line}, character {column}"


def tokens(text: str) -> Iterator[Token]:
    """Give the tokens of a formula, and last one of the kind "end". Raises FormatError."""
    if len(text) > LONGEST:
        raise FormatError(f"it has more than {LONGEST} characters")
    place = 0
    while place < len(text):
        found = _TOKEN.match(text, place)
        if not found or not found.lastgroup:
            raise FormatError(f"{where(text, place)}: {quote(text[place : place + 12])} is no part of a formula")
        lower = found[0].lower()
        if found.lastgroup == "sign" or lower in _SIGNS:
            yield Token("sign", _SPELLINGS.get(lower, lower), place)
        elif found.lastgroup != "space":
            yield Token(found.lastgroup, found[0], place)
        place = found.end()
    yield Token("end", "", len(text.rstrip()))
