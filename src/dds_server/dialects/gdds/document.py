"""Request XML as people write it, to the one canonical tree that the schema describes."""

import re
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from lxml import etree

from dds_server.dialects.gdds.vocabulary import FILTERS_NOT_SERVED, KEYWORD_NOT_SERVED, KEYWORDS, OTHER_SPELLINGS
from dds_server.errors import FormatError
from dds_server.files import SCHEMAS
from dds_server.formats.xmltree import read_text as read_text
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import MAX_REQUEST_SIZE

if TYPE_CHECKING:
    from xmlschema import XMLSchema

Element = etree.Element

MAX_ELEMENTS = 10_000

# In the schema's order, which children are sorted into.
_TAGS = [
    *"""onlineRequest general comment userInfo username FTPpassword destInfo FTP Online RDM filename directory
    target formatInfo compression SFDUrequired missionFormat dataInfo earliestStart item dataType dataSource
    catalogueRequest keyword SampleRate VolumeSize onEvent filter bin unary leaf lhs rhs valuePair a_dateTime
    a_duration""".split(),  # noqa: SIM905
    *KEYWORDS,
    *FILTERS_NOT_SERVED,
    KEYWORD_NOT_SERVED,
]
_CANONICAL = {tag.lower(): tag for tag in _TAGS} | {other.lower(): tag for other, tag in OTHER_SPELLINGS.items()}
_PLACE_OF = {tag: _TAGS.index(tag) for tag in _TAGS}
_CASE_OF: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("SFDUrequired", "catalogueRequest"), str.lower),
    **dict.fromkeys(("compression", "dataType", "a_duration"), str.upper),
}
_ATTRIBUTES = {"operation": "operation", "userrequestid": "userRequestId"}
_OPTIONAL = ("filter", "target", "earliestStart", "keyword")
_SYNTAX = {
    "TAG_NAME_MISMATCH": "this closing tag is not that of the last element opened",
    "TAG_NOT_FINISHED": "the file ends before its elements are closed",
    "ENTITY": "write & as &amp;",
    "ATTRIBUTE": "an attribute needs a value in straight quotes, once",
    "COMMENT": "a comment is not closed, or holds --",
    "HYPHEN": "a comment holds --",
    "DOCUMENT_EMPTY": "it does not start with an element",
    "DOCUMENT_END": "something follows the last closing tag",
    "RESOURCE_LIMIT": "it is nested too deeply",
    "": "check the tags here; in text, write & as &amp; and < as &lt;",
}
_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]{0,500}>", re.IGNORECASE)


def malformed(element: Element, fault: str, reason: Reason = Reason.MALFORMED) -> Refusal:
    """Make a refusal that names the element and its line."""
    return Refusal(reason, f"line {element.sourceline}: <{element.tag!s}>: {fault}")


def local_name(element: Element) -> str:
    """Return an element's tag without its namespace."""
    return str(element.tag).rpartition("}")[2]


def parse_xml(data: bytes) -> Element:
    """Parse well-formed XML with no DOCTYPE, in whatever encoding. No entity or URL is ever followed."""
    try:
        text = read_text(data)
    except FormatError as error:
        raise Refusal(Reason.MALFORMED, str(error)) from None
    if not text.strip():
        raise Refusal(Reason.MALFORMED, "the file is empty")
    at = text.upper().find("<!DOCTYPE")
    if at >= 0:
        line = text.count("\n", 0, at) + 1
        raise Refusal(Reason.MALFORMED, f"line {line}: a DOCTYPE is not allowed")
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)  # the lines keep their numbers
    text = text.replace("\v", " ").replace("\f", " ")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True)
    try:
        return etree.fromstring(text.encode(errors="replace"), parser)
    except etree.XMLSyntaxError as error:
        # The parser's own words are never repeated: they quote the text, which holds a password.
        first = next(iter(parser.error_log), None)
        fault = next((said for word, said in _SYNTAX.items() if first and word in first.type_name), _SYNTAX[""])
        place = f"line {first.line}, column {first.column}" if first else f"line {error.lineno}"
        raise Refusal(Reason.MALFORMED, f"{place}: not well-formed XML: {fault}") from None


def read_document(data: bytes, spellings: set[str] | None = None) -> Element:
    """Parse a request into its canonical tree. Those of OTHER_SPELLINGS that it uses are added to `spellings`."""
    if len(data) > MAX_REQUEST_SIZE:
        raise Refusal(Reason.MALFORMED, f"a request may have {MAX_REQUEST_SIZE} octets at most")
    root = parse_xml(data)
    if root.xpath(f"count(//*) > {MAX_ELEMENTS}"):
        raise Refusal(Reason.MALFORMED, f"a request may have {MAX_ELEMENTS} elements at most")
    if spellings is not None:
        spellings.update(_other_spellings(root))
    _normalise(root)
    if root.tag != "onlineRequest":
        raise malformed(root, "a request starts with <onlineRequest>")
    return root


def _other_spellings(root: Element) -> set[str]:
    """Find those of OTHER_SPELLINGS that a request uses. Case counts only where it is the whole difference."""
    used = {local_name(element) for element in root.iter()}
    found = set()
    for other, usual in OTHER_SPELLINGS.items():
        differs_in_letters = other.lower() != usual.lower()
        if other in used or (differs_in_letters and other.lower() in map(str.lower, used)):
            found.add(other)
    return found


def _normalise(element: Element) -> None:
    """Put an element and all below it into the schema's spelling and case. A <missionFormat> keeps its content."""
    name = local_name(element)
    tag = element.tag = _CANONICAL.get(name.lower(), name)
    if tag == "missionFormat":
        return
    if attributes := element.items():
        element.attrib.clear()
    for key, value in attributes:
        if not key.startswith("{"):  # xsi:noNamespaceSchemaLocation and its like name nothing that we follow
            key = _ATTRIBUTES.get(key.lower(), key)
            element.set(key, value.strip().upper() if key == "operation" else value.strip())
    text = (element.text or "").strip()
    element.text = _CASE_OF.get(tag, str)(text) or None
    if len(element):
        _normalise_children(element)


def _normalise_children(element: Element) -> None:
    """Normalise the children, drop optional ones that are empty, and sort the rest into the schema's order."""
    children = list(element)
    for child in children:
        _normalise(child)
    kept = [child for child in children if child.tag not in _OPTIONAL or child.text or len(child)]
    kept.sort(key=lambda child: _PLACE_OF.get(str(child.tag), len(_TAGS)))
    if kept != children:
        element[:] = kept


@cache
def schema(name: str) -> "XMLSchema":
    from xmlschema import XMLSchema  # slow to import, and a client that only writes requests never needs it

    return XMLSchema(str(SCHEMAS / name), allow="sandbox", base_url=str(SCHEMAS))


@cache
def _quick_schema() -> etree.XMLSchema:
    return etree.XMLSchema(etree.parse(SCHEMAS / "GDDSRequest.xsd"))


def validate(root: Element) -> None:
    """Raise a Refusal unless the schema allows the request.

    libxml2 is many times as quick. But its words quote the request, which holds a password, so it only says yes.
    """
    if _quick_schema().validate(root):
        return
    for error in schema("GDDSRequest.xsd").iter_errors(root):  # type: ignore[arg-type]
        element = getattr(error, "invalid_child", None)
        if element is None:
            element = error.elem
        if not isinstance(element, Element):
            element = root
        if secret := element.xpath("ancestor-or-self::FTPpassword"):
            raise malformed(secret[0], "must be there once, and hold only text")
        raise malformed(element, " ".join(str(error.reason).split())[:300])
