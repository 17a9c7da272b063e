"""The XML that we write: requests (7.1), acknowledgements (7.3) and catalogues (7.4)."""

import re
from collections.abc import Sequence
from dataclasses import replace

from lxml import etree

from dds_server.dialects.gdds.document import Element
from dds_server.dialects.gdds.vocabulary import KEYWORD_OF, OPERATIONS, OTHER_SPELLINGS, SHAPE_KEYWORDS
from dds_server.dialects.protocol import HARDWARE, OPERATING_SYSTEM, SOFTWARE, Context
from dds_server.formats.times import SECOND, format_seconds, format_time
from dds_server.model.filters import TIME_FIELDS, Compare, Filter, Join, Not
from dds_server.model.request import Form, Request, interval_text
from dds_server.model.result import Entry
from dds_server.model.source import Kind

_XSI = "http://www.w3.org/2001/XMLSchema-instance"
_OPERATION_OF = {operator: operation for operation, operator in OPERATIONS.items()}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _add(parent: Element, path: str, value: object = None, **attributes: str) -> Element:
    """Add a chain of new elements, and return the last, which gets the value and the attributes."""
    for tag in path.split("/"):
        parent = etree.SubElement(parent, tag)
    for name, text in attributes.items():
        parent.set(name, text)
    if isinstance(value, bool):
        parent.text = str(value).lower()
    elif value is not None:
        parent.text = _NOT_XML.sub("?", str(value))
    return parent


def _comment(parent: Element, text: str) -> None:
    text = re.sub("-(?=-)", "- ", _NOT_XML.sub("?", text))  # a comment cannot hold --
    parent.append(etree.Comment(f" {text} "))


def _root(tag: str, schema: str, request: Request | None = None) -> Element:
    root = etree.Element(tag, {f"{{{_XSI}}}noNamespaceSchemaLocation": schema}, nsmap={"xsi": _XSI})
    if request and "userRequestId" in request.echo:
        root.set("userRequestId", _NOT_XML.sub("?", request.echo["userRequestId"]))
    return root


def _serialise(root: Element) -> bytes:
    """Write the tree in ASCII, with character references for the rest, as the original's readers expect."""
    for comment in root.iter(etree.Comment):
        comment.text = (comment.text or "").encode("ascii", "backslashreplace").decode()
    return b'<?xml version="1.0"?>\n' + etree.tostring(root, pretty_print=True)


def _general(root: Element, request: Request, username: str, password: str, suffix: str = "") -> None:
    """Add the <general> part. `suffix` goes after the file's name."""
    general = _add(root, "general")
    _add(general, "comment", request.echo.get("comment", ""))
    user = _add(general, "userInfo")
    _add(user, "username", username)
    _add(user, "FTPpassword", password)
    if destination := request.destination:
        ftp = _add(general, "destInfo/FTP")
        _add(ftp, "filename", destination.filename + suffix)
        _add(ftp, "directory", destination.directory or None)
        if destination.target:
            _add(ftp, "target", destination.target)
    else:
        _add(general, "destInfo/Online")
    formats = _add(general, "formatInfo")
    _add(formats, "compression", "ZIP" if request.compress else "NONE")
    _add(formats, "SFDUrequired", request.envelope)
    if "missionFormat" in request.echo:
        formats.append(etree.fromstring(request.echo["missionFormat"]))
    elif words := _format_words(request):
        _add(formats, "missionFormat", " ".join(words))
    data = _add(general, "dataInfo")
    if request.earliest_start is not None:
        _add(data, "earliestStart", format_time(request.earliest_start))
    elif "earliestStart" in request.echo.get("unreadable", ""):
        _add(data, "earliestStart")


def _format_words(request: Request) -> list[str]:
    if request.edds:
        return ["EDDS"]
    if request.bare:
        return ["BARE"]
    words = []
    if request.raw:
        words.append("RAW")
    if request.shape.form == Form.PARQUET:
        words.append("PARQUET")
    return words


def _item(item: Element, request: Request) -> None:
    """Fill an element with what the request asks for."""
    _add(item, "dataType", request.data_type)
    _add(item, "dataSource", request.source)
    _add(item, "catalogueRequest", request.catalogue)
    for name, value in (("SampleRate", request.sample_rate), ("VolumeSize", request.volume)):
        if value is not None or name in request.echo.get("unreadable", ""):
            _add(item, f"keyword/{name}", value)
    for keyword, name in SHAPE_KEYWORDS.items():
        if wanted := getattr(request.shape, name):
            _add(item, f"keyword/{keyword}", interval_text(wanted) if name == "every" else wanted)
    if request.filter is not None:
        _filter(_add(item, "filter"), request.filter)


def _filter(parent: Element, node: Filter) -> None:
    if isinstance(node, Compare):
        leaf = _add(parent, "leaf", operation=_OPERATION_OF[node.operator])
        keyword = f"valuePair/{KEYWORD_OF[node.field]}"
        if node.field not in TIME_FIELDS:
            _add(leaf, keyword, node.value)
        elif not isinstance(node.value, str):
            _add(leaf, f"{keyword}/a_dateTime", format_time(node.value))
        elif node.value:
            _add(leaf, f"{keyword}/a_duration", node.value)
        else:  # it could not be read
            _add(leaf, f"{keyword}/a_dateTime", "")
    elif isinstance(node, Not):
        _filter(_add(parent, "unary", operation="OP_NOT"), node.operand)
    else:
        join = _add(parent, "bin", operation=f"OP_{node.operator.upper()}")
        _filter(_add(join, "lhs"), node.left)
        _filter(_add(join, "rhs"), node.right)


def write_request(request: Request, username: str, password: str = "") -> bytes:
    root = _root("onlineRequest", "GDDSRequest.xsd", request)
    _general(root, request, username, password)
    _item(_add(root, "item"), request)
    return _serialise(root)


def _second_before(time: int) -> int:
    return time - time % SECOND


def _second_after(time: int) -> int:
    return time + -time % SECOND


def _in_whole_seconds(node: Filter, negated: bool = False) -> Filter:
    """Round time limits outwards, so that they still hold all the data.

    The standard's times have no fraction (7.1.3).
    """
    if isinstance(node, Not):
        return Not(_in_whole_seconds(node.operand, not negated))
    if isinstance(node, Join):
        return Join(node.operator, _in_whole_seconds(node.left, negated), _in_whole_seconds(node.right, negated))
    if node.field not in TIME_FIELDS or isinstance(node.value, str):
        return node
    is_end = node.operator != "=" and ("<" in node.operator) != negated
    return replace(node, value=_second_after(node.value) if is_end else _second_before(node.value))


def write_acknowledgement(
    request: Request, context: Context, message: str, volume: int, notes: Sequence[str], suffix: str
) -> bytes:
    """Write the acknowledgement, which repeats the request. `suffix` is what compression adds to the file's name."""
    start = None if request.earliest_start is None else _second_before(request.earliest_start)
    request = replace(request, filter=request.filter and _in_whole_seconds(request.filter), earliest_start=start)
    root = _root("onlineAck", "GDDSAcknowledgement.xsd", request)
    _general(root, request, context.account_name, "", suffix)
    info = _add(root, "ackInfo")
    _add(info, "actualStart", format_seconds(context.now))
    _add(info, "operatingHardware", HARDWARE)
    _add(info, "operatingSoftware", OPERATING_SYSTEM)
    _add(info, "DDSversion", SOFTWARE)
    _add(info, "errorMessage", message)
    for note in notes:
        _comment(info, note)
    item = _add(root, "ackItem")
    _add(item, "actualVolume", volume)
    _item(_add(item, "dataRequest"), request)
    for spelling in request.echo.get("spellings", "").split():
        for element in list(item.iter(OTHER_SPELLINGS[spelling])):
            element.tag = spelling
    return _serialise(root)


def _time_keywords(entry: Entry) -> tuple[str, str]:
    """Return the paths of an entry's first and last time."""
    if entry.source.kind == Kind.COMMANDS:
        return "earliestPacketTime", "latestPacketTime"
    stem = "S2KPktsGen" if entry.by_reception else "SourcePktsGen"
    return f"{stem}StartTime/a_dateTime", f"{stem}EndTime/a_dateTime"


def _keywords(entry: Entry, sample_rate: int | None) -> dict[str, object]:
    """Return the values of a catalogue entry, by their paths below <keyword>."""
    keywords: dict[str, object] = {}
    if entry.filename is not None and entry.created is not None:
        keywords["filename"] = entry.filename
        keywords["creationTime"] = format_seconds(entry.created)
        keywords["version"] = ".".join(entry.version or ())
    elif entry.source.kind not in (Kind.FILES, Kind.CATALOGUE) and entry.first is not None and entry.last is not None:
        start, end = _time_keywords(entry)
        keywords[start] = format_seconds(entry.first)
        keywords[end] = format_time(_second_after(entry.last))
        keywords["SampleRate"] = sample_rate or entry.sample_rate
    keywords["SampleSize"] = entry.count
    return keywords


def write_catalogue(entries: Sequence[Entry], sample_rate: int | None = None) -> bytes:
    root = _root("catalogue", "GDDSCatalogue.xsd")
    for entry in entries:
        source = entry.source
        element = _add(root, "catEntry")
        _add(element, "dataType", source.data_type)
        _add(element, "dataSource", source.name)
        _add(element, "ADID", source.adid)
        for path, value in _keywords(entry, sample_rate).items():
            _add(element, f"keyword/{path}", value)
        if source.title:  # last, since readers take an entry's first child for its type
            _comment(element, source.title)
    return _serialise(root)
