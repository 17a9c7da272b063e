"""XML as a small tree whose elements know their line and column. Namespaces are left out."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from xml.parsers import expat

from dds_server.errors import FormatError
from dds_server.formats.text import decode

MAX_DEPTH = 100

_READ_BY_GUESS = re.compile(r"utf.*|ascii|iso8859-1|cp1252")
"""Windows writes its own code page under these names, and a wide encoding shows in the octets."""


def _declared(data: bytes) -> str:
    """Return the encoding that a document declares, or nothing."""
    found = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data[:1000])
    return found[1].decode() if found else ""


def _codec(name: str) -> str:
    """Return Python's name for an encoding, or the name itself if it has none."""
    for spelling in (name, name.replace("-", "")):
        with suppress(LookupError):
            return codecs.lookup(spelling).name
    return name.lower()


def _is_utf8(data: bytes) -> bool:
    return len(data.decode(errors="ignore").encode()) == len(data)


def read_text(data: bytes, strict: bool = False) -> str:
    """Decode a document as it declares, unless it has been saved as UTF-8 since.

    If it is not what it declares, `strict` raises FormatError. Otherwise the encoding is guessed.
    """
    name = _declared(data)
    codec = _codec(name)
    has_only_ascii_octets = codec.startswith("iso2022") and data.isascii()
    if not name or _READ_BY_GUESS.fullmatch(codec) or (_is_utf8(data) and not has_only_ascii_octets):
        return decode(data)
    try:
        return decode(data.decode(codec).encode())
    except (LookupError, ValueError):
        if strict:
            raise FormatError(f"it declares the encoding {name}, and cannot be read in it; save it as UTF-8") from None
        return decode(data)


@dataclass(eq=False, slots=True)
class Node:
    """An element, with its place in its file."""

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    column: int
    text: str = ""
    children: list["Node"] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}, column {self.column}"

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default).strip()

    def all(self, path: str) -> Iterator["Node"]:
        """Give the elements at a path such as A/B. A * is any tag."""
        tag, _, rest = path.partition("/")
        for child in self.children:
            if tag not in (child.tag, "*"):
                continue
            if rest:
                yield from child.all(rest)
            else:
                yield child

    def find(self, path: str) -> "Node | None":
        return next(self.all(path), None)

    def text_of(self, path: str) -> str:
        """Return the text of the first element at a path, with single spaces. If there is none, it is empty."""
        found = self.find(path)
        return " ".join(found.text.split()) if found else ""


def parse_tree(data: bytes, file: str) -> Node:
    """Parse a document and return its root. No DOCTYPE is allowed, so no entity is expanded or fetched."""
    open_nodes = [Node("", {}, file, 0, 0)]
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True

    def fault(what: str) -> FormatError:
        return FormatError(f"{file}, line {parser.CurrentLineNumber}, column {parser.CurrentColumnNumber + 1}: {what}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(open_nodes) > MAX_DEPTH:
            raise fault(f"elements are nested more than {MAX_DEPTH} deep")
        name = tag.rpartition(":")[2]
        name = parser.intern.setdefault(name, name)  # equal tags share one string
        node = Node(name, attributes, file, parser.CurrentLineNumber, parser.CurrentColumnNumber + 1)
        open_nodes[-1].children.append(node)
        open_nodes.append(node)

    def characters(text: str) -> None:
        if open_nodes[-1].text or not text.isspace():
            open_nodes[-1].text += text

    def doctype(*declaration: object) -> None:
        raise fault("a DOCTYPE is not allowed")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: open_nodes.pop()
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = doctype
    try:
        text = read_text(data, strict=True)
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
    # Blank out the declaration. It has been read, and expat would refuse white space that an editor put before it.
    text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: re.sub(r"[^\n]", " ", found[0]), text)
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise FormatError(f"{file}, line {error.lineno}, column {error.offset + 1}: bad XML: {cause}") from None
    return open_nodes[0].children[0]
