"""From request XML to a Request (section 7.1.3)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lxml import etree

from dds_server.dialects.gdds.document import Element, local_name, malformed, read_document, schema, validate
from dds_server.dialects.gdds.vocabulary import (
    FILTERS_NOT_SERVED,
    FORMAT_NOT_SERVED,
    KEYWORD_NOT_SERVED,
    KEYWORDS,
    NAME,
    OPERATIONS,
    SHAPE_KEYWORDS,
    TYPE_NOT_SERVED,
)
from dds_server.errors import FormatError
from dds_server.formats.text import parse_integer, quote
from dds_server.formats.times import add_duration, format_time, parse_time
from dds_server.model.filters import MAX_DEPTH, MAX_LEAVES, TEXT_FIELDS, Compare, Filter, Join, Not
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import (
    MAX_VOLUME,
    Destination,
    Form,
    Request,
    Shape,
    Submission,
    interval,
    safe_filename,
    severity,
)
from dds_server.model.source import DECODED

_UNSUPPORTED = {
    "general/destInfo/RDM": "delivery on media cannot be requested; the operator builds volumes",
    "item/onEvent": "events are not supported",
    "item[2]": "a request has one item; send another request for another source",
}
_INTEGERS = ("Type", "SubType", "P1Val", "P2Val")
_NUMBERS = {"SampleRate": Reason.BAD_SAMPLE_RATE, "VolumeSize": Reason.BAD_AMOUNT}


def read_request(data: bytes, filename: str) -> Submission:
    """Read a request file.

    A refusal with nowhere better to go is addressed to `<filename>.err` at the default target.
    """
    fallback = Request(NAME, destination=Destination(safe_filename(filename) + ".err"))
    spellings: set[str] = set()
    try:
        root = read_document(data, spellings)
    except Refusal as refusal:
        return Submission(fallback, refusal, fallback=fallback.destination)
    request = _outline(root, spellings)
    account = root.findtext("general/userInfo/username") or None
    password = root.findtext("general/userInfo/FTPpassword", "")
    try:
        request = _complete(root, request)
    except Refusal as refusal:
        request = _as_far_as_readable(root, request)
        if not root.xpath("general/destInfo/FTP/filename | general/destInfo/Online"):
            request = replace(request, destination=fallback.destination, envelope=True, compress=False)
        return Submission(request, refusal, account, password, fallback.destination)
    return Submission(request, None, account, password, fallback.destination)


def _outline(root: Element, spellings: set[str]) -> Request:
    """Read all that can be read without judging it, so that an error can reach its place and echo the request."""
    echo = {"userRequestId": root.get("userRequestId"), "comment": root.findtext("general/comment")}
    echo["spellings"] = " ".join(sorted(spellings)) or None
    for element in root.iterfind("general/formatInfo/missionFormat"):
        echo["missionFormat"] = etree.tostring(element, encoding="unicode", with_tail=False)
    formats = ["".join(one.itertext()).strip().upper() for one in root.iter("missionFormat")]
    of_table = " ".join(formats).split() if root.findtext("item/dataType", "").upper() in DECODED else []
    destination = None
    for ftp in root.iterfind("general/destInfo/FTP"):
        destination = Destination(ftp.findtext("filename", ""), ftp.findtext("directory", ""), ftp.findtext("target"))
    return Request(
        NAME,
        data_type=root.findtext("item/dataType", ""),
        source=root.findtext("item/dataSource", ""),
        catalogue=root.findtext("item/catalogueRequest") in ("true", "1"),
        destination=destination,
        envelope=root.findtext("general/formatInfo/SFDUrequired") not in ("false", "0"),
        compress=root.findtext("general/formatInfo/compression") == "ZIP",
        edds="EDDS" in formats,
        bare="BARE" in formats,
        raw="RAW" in of_table,
        shape=Shape(Form.PARQUET if "PARQUET" in formats + of_table else Form.CSV),
        echo={key: value for key, value in echo.items() if value is not None},
    )


def _complete(root: Element, request: Request) -> Request:
    """Check the request, and read the rest of it.

    Values are checked before the schema, since their faults have numbers of their own.
    """
    _check_served(root)
    for path, fault in _UNSUPPORTED.items():
        unsupported = root.find(path)
        if unsupported is not None:
            raise malformed(unsupported, fault)
    for element in root.iterfind("item/filter"):
        _check_size(element)
    rate = _keyword(root, "SampleRate")
    volume = _keyword(root, "VolumeSize")
    for element in root.iter("earliestStart", "a_dateTime", "a_duration"):
        _check_time(element)
    for element in root.iter(*_INTEGERS):
        _check_integer(element)
    validate(root)
    start = root.findtext("general/dataInfo/earliestStart")
    tree = root.find("item/filter")
    return replace(
        request,
        sample_rate=rate,
        volume=volume,
        shape=_shape(root, request.shape),
        earliest_start=parse_time(start) if start else None,
        filter=None if tree is None else _filter(tree[0]),
    )


def _check_served(root: Element) -> None:
    """Refuse what the standard's schemas have but the standard does not explain."""
    for name in FILTERS_NOT_SERVED:
        element = root.find(f"item/filter//{name}")
        if element is not None:
            raise _not_served(element, f"the filter keyword {name}")
    element = root.find(f"item//{KEYWORD_NOT_SERVED}")
    if element is not None:
        raise _not_served(element, f"the keyword {KEYWORD_NOT_SERVED}")
    is_named_source = root.findtext("item/dataSource", "")[:1].isalpha()
    for element in root.iterfind("item/dataType"):
        if element.text == TYPE_NOT_SERVED and is_named_source:
            raise _not_served(element, f"the data type {TYPE_NOT_SERVED}")
    for element in root.iterfind("general/formatInfo//*"):
        words = [local_name(element), element.text or "", *element.attrib.values()]
        if FORMAT_NOT_SERVED in (word.strip().upper() for word in words):
            raise _not_served(element, f"the format {FORMAT_NOT_SERVED}")


def _not_served(element: Element, what: str) -> Refusal:
    return malformed(element, f"{what} is known from the standard's schemas, but is not served here", Reason.NOT_SERVED)


def _as_far_as_readable(root: Element, request: Request) -> Request:
    """Read a refused request for its acknowledgement, in which a value that cannot be read is empty (7.10.3)."""
    values: dict[str, Any] = {}
    unreadable = []
    for name, attribute in (("SampleRate", "sample_rate"), ("VolumeSize", "volume")):
        try:
            values[attribute] = _keyword(root, name)
        except Refusal:
            unreadable.append(name)
    try:
        start = root.findtext("general/dataInfo/earliestStart")
        values["earliest_start"] = parse_time(start) if start else None
    except FormatError:
        unreadable.append("earliestStart")
    echo = {"unreadable": " ".join(unreadable)} if unreadable else {}
    tree = root.find("item/filter")
    if tree is not None and (readable := _readable_filter(tree)):
        values["filter"] = readable
    return replace(request, **values, echo=dict(request.echo) | echo)


def _readable_filter(tree: Element) -> Filter | None:
    """Read a filter with its faulty values left empty. Return None if not even its shape can be read."""
    for element in tree.iter("a_dateTime", "a_duration", *_INTEGERS):
        try:
            if element.tag in _INTEGERS:
                _check_integer(element)
            else:
                _check_time(element)
        except Refusal:
            element.text = None
    try:
        _check_size(tree)
    except Refusal:
        return None
    if not schema("GDDSRequest.xsd").types["FilterExpression"].is_valid(tree):  # type: ignore[arg-type]
        return None
    return _filter(tree[0])


def _check_integer(element: Element) -> None:
    """Refuse a number that is faulty or negative, and rewrite any other as the schema wants it."""
    value = _integer(element, Reason.MALFORMED)
    if value < 0:
        raise malformed(element, f"{value} is negative")
    element.text = str(value)


def _check_size(tree: Element) -> None:
    leaves = list(tree.iter("leaf"))
    if len(leaves) > MAX_LEAVES:
        raise malformed(tree, f"a filter may have {MAX_LEAVES} leaves at most")
    if any(len(list(leaf.iterancestors("bin", "unary"))) >= MAX_DEPTH for leaf in leaves):
        raise malformed(tree, f"a filter may be {MAX_DEPTH} levels deep at most")


def _integer(element: Element, reason: Reason) -> int:
    try:
        return parse_integer(element.text or "")
    except FormatError as error:
        raise malformed(element, str(error), reason) from None


def _keyword(root: Element, name: str) -> int | None:
    """Read SampleRate or VolumeSize, if it is given, and rewrite it as the schema wants it."""
    found = None
    for element in root.iterfind(f"item/keyword/{name}"):
        value = _integer(element, _NUMBERS[name])
        if not 1 <= value <= MAX_VOLUME:
            raise malformed(element, f"{quote(element.text or '')} is not within 1 to {MAX_VOLUME}", _NUMBERS[name])
        if found not in (None, value):
            raise malformed(element, f"given as {found} and as {value}", _NUMBERS[name])
        found = value
        element.text = str(value)
    return found


def _shape(root: Element, shape: Shape) -> Shape:
    """Read our own keywords, which the schema has passed."""
    readers: dict[str, Callable[[str], Any]] = {"every": interval, "severity": severity, "search": str}
    found: dict[str, Any] = {}
    for keyword, name in SHAPE_KEYWORDS.items():
        for element in root.iterfind(f"item/keyword/{keyword}"):
            text = element.text or ""
            try:
                value = readers[name](text) if name in readers else text in ("true", "1")
            except FormatError as error:
                raise malformed(element, str(error)) from None
            if found.setdefault(name, value) != value:
                raise malformed(element, "it is given twice, in different ways")
    return replace(shape, **found)


def _check_time(element: Element) -> None:
    """Refuse a faulty time or duration, as a start or as an end, and rewrite any other as the schema wants it."""
    try:
        if element.tag == "a_duration":
            element.text = (element.text or "").removeprefix("+")
            add_duration(0, element.text)
        else:
            element.text = format_time(parse_time(element.text or ""))
    except FormatError as error:
        below = any(leaf.get("operation") in ("OP_LT", "OP_LTE") for leaf in element.iterancestors("leaf"))
        is_negated = len(list(element.iterancestors("unary"))) % 2 == 1
        is_end = below != is_negated
        raise malformed(element, str(error), Reason.BAD_END if is_end else Reason.BAD_START) from None


def _filter(node: Element) -> Filter:
    """Read a filter that the schema has passed."""
    if node.tag == "unary":
        return Not(_filter(node[0]))
    if node.tag == "bin":
        return Join("and" if node.get("operation") == "OP_AND" else "or", _filter(node[0][0]), _filter(node[1][0]))
    keyword = node[0][0]
    field = KEYWORDS[str(keyword.tag)]
    operator = OPERATIONS[node.attrib["operation"]]
    value = keyword[0] if len(keyword) else keyword
    text = value.text or ""
    if field in TEXT_FIELDS or value.tag == "a_duration" or not text:
        return Compare(field, operator, text)
    if value.tag == "a_dateTime":
        return Compare(field, operator, parse_time(text))
    return Compare(field, operator, int(text))
