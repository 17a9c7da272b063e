"""A request as named values: the web form, the API's JSON, and the client's keyword arguments."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from dds_server.config.reading import suggest
from dds_server.errors import FormatError
from dds_server.formats.text import parse_integer, parse_size, quote
from dds_server.formats.times import add_duration, as_duration, format_time, parse_time
from dds_server.model import filters
from dds_server.model.filters import OPERATORS, TEXT_FIELDS, TIME_FIELDS, Compare, Field, Filter, Join, Not
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import (
    Destination,
    Form,
    Request,
    Shape,
    check_filename,
    interval,
    interval_text,
    safe_filename,
    severity,
    within_limits,
)
from dds_server.model.source import LATEST_VALUES, MAIN_TIME, Kind, Source

T = TypeVar("T")

FIELDS = {
    "source": "An APID, a list of them, a super-APID, or a source's name; * for a catalogue of all.",
    "data_type": "TLM, CMH, AUX or CAT; else that of the source. With PAR, OOL or LAT, the source is a list of"
    " parameters, and with EVT of APIDs.",
    "catalogue": "True for the catalogue instead of the data.",
    "since": "A time, inclusive, or a duration from now such as -PT1H.",
    "before": "Likewise, exclusive. With LAT it is inclusive.",
    "time_field": "What since and before apply to: time, received, execution, uplink or validity.",
    "type": "Service type.",
    "subtype": "Service subtype.",
    "p1": "First identifier.",
    "p2": "Second identifier.",
    "name": "An auxiliary file's name; * matches anything.",
    "release": "Of an auxiliary file; else the latest.",
    "issue": "Likewise.",
    "filter": 'Any other condition: [field, operator, value], ["not", x], ["and", x, y] or ["or", x, y].',
    "sample_rate": "Every Nth packet of each kind.",
    "volume": "Stop at the packet that reaches so many octets.",
    "earliest_start": "Do not serve it before this time.",
    "sfdu": "False for the data alone, with no acknowledgement or catalogue.",
    "edds": "True for the packets as the XML of EDDS.",
    "bare": "True for the packets alone, with no DDS headers and no SFDU.",
    "raw": "True for the raw values of parameters, too.",
    "every": "An interval, such as 1h or PT1H, for statistics in place of the parameters' values.",
    "fill": "True to fill empty cells with the last value.",
    "changes": "True for only the rows in which a value changes.",
    "parquet": "True for the table of parameters as Parquet.",
    "severity": "Only events of this severity, 1 to 4, and above.",
    "search": "Only events with all these words.",
    "zip": "True to compress the response.",
    "target": "One of the account's targets; else the response waits for its download.",
    "directory": "Below the target's folder.",
    "filename": "The response's name.",
    "comment": "Repeated in the acknowledgement.",
    "user_request_id": "Likewise.",
}
_EQUALITIES = (Field.TYPE, Field.SUBTYPE, Field.P1, Field.P2, Field.NAME, Field.RELEASE, Field.ISSUE)
_REASONS = {
    "since": Reason.BAD_START,
    "earliest_start": Reason.BAD_START,
    "before": Reason.BAD_END,
    "sample_rate": Reason.BAD_SAMPLE_RATE,
    "volume": Reason.BAD_AMOUNT,
}
_MOST_KEYS_CHECKED = 100
_MAX_TEXT = 10_000
_MAX_LIST = 60_000
"""Characters of a source, which may name 2,000 parameters."""


def _text(value: Any, longest: int = _MAX_TEXT) -> str:
    if not isinstance(value, list | dict):
        text = str(value).strip()
        if len(text) <= longest:
            return text.replace("\0", "").encode(errors="replace").decode()
    raise FormatError(f"must be a single value of up to {longest} characters")


def _listed(value: Any) -> str:
    if isinstance(value, list):
        value = ",".join(map(_text, value))
    return _text(value, _MAX_LIST)


def _filename(value: Any) -> str:
    name = _text(value)
    check_filename(name)
    return name


def _flag(value: Any) -> bool:
    word = _text(value).lower()
    if word in ("true", "1", "on", "yes"):
        return True
    if word in ("false", "0", "off", "no"):
        return False
    raise FormatError(f"{quote(word)} is neither true nor false")


def _field(value: Any, among: frozenset[Field] = frozenset(Field)) -> Field:
    word = _text(value).lower()
    if word not in among:
        raise FormatError(f"{quote(word)} is none of {', '.join(sorted(among))}")
    return Field(word)


def _comparison(field: Field, operator: str, value: Any) -> Compare:
    """Read a value as its field needs it: as text, a number, a time or a duration from now."""
    text = _text(value)
    if field in TEXT_FIELDS:
        return Compare(field, operator, text)
    if field not in TIME_FIELDS:
        number = parse_integer(text)
        if number < 0:
            raise FormatError(f"{number} is negative")
        return Compare(field, operator, number)
    if duration := as_duration(text):
        add_duration(0, duration)  # only to check it
        return Compare(field, operator, duration)
    return Compare(field, operator, parse_time(text))


def _tree(node: Any, depth: int = 1) -> Filter:
    if depth > filters.MAX_DEPTH:
        raise FormatError(f"a filter may be {filters.MAX_DEPTH} levels deep at most")
    match node:
        case ["not", operand]:
            return Not(_tree(operand, depth + 1))
        case [("and" | "or") as join, left, right]:
            return Join(join, _tree(left, depth + 1), _tree(right, depth + 1))
        case [field, str(operator), value] if operator in OPERATORS:
            return _comparison(_field(field), operator, value)
    raise FormatError(f"{quote(str(node))} is no filter; {FIELDS['filter'].partition(': ')[2]}")


def _whole_tree(node: Any) -> Filter:
    """Read a filter from lists, or from their JSON, and check its size."""
    is_json = isinstance(node, str) and node.lstrip().startswith("[")
    try:
        tree = _tree(json.loads(node) if is_json else node)
    except (json.JSONDecodeError, RecursionError):
        raise FormatError(f"{quote(node)} is not JSON") from None
    if len(list(filters.leaves(tree))) > filters.MAX_LEAVES:
        raise FormatError(f"a filter may have {filters.MAX_LEAVES} leaves at most")
    return tree


class _Values:
    """A form's values. Reading one that is faulty notes the fault, so that all of them can be told at once."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self.faults = [
            Refusal(Reason.MALFORMED, f"{quote(key)} is no field of a request{suggest(key[:80], list(FIELDS))}")
            for key in list(values)[:_MOST_KEYS_CHECKED]
            if key not in FIELDS
        ]

    def read(self, name: str, parse: Callable[[Any], T]) -> T | None:
        """Parse a field. Return None if it is missing, blank or faulty."""
        value = self._values.get(name)
        if value is None or (isinstance(value, str) and not value.strip()):
            return None
        try:
            return parse(value)
        except FormatError as error:
            self.faults.append(Refusal(_REASONS.get(name, Reason.MALFORMED), f"{name}: {error}", name))
        except Refusal as refusal:
            self.faults.append(Refusal(refusal.reason, refusal.detail, name))
        return None


def _end_operator(data_type: str) -> str:
    """Return the comparison that `before` stands for. A latest value is the last at or before its time."""
    return "<=" if data_type == LATEST_VALUES else "<"


def _read_conditions(form: _Values, source: Source | None) -> list[Compare | None]:
    """Read the conditions that have a field of their own."""
    time_field = form.read("time_field", lambda value: _field(value, TIME_FIELDS))
    if not time_field:
        time_field = MAIN_TIME[source.kind] if source else Field.TIME
    end_operator = _end_operator(source.data_type if source else "")
    conditions = [("since", time_field, ">="), ("before", time_field, end_operator)]
    conditions += [(field.value, field, "=") for field in _EQUALITIES]
    return [form.read(name, partial(_comparison, field, operator)) for name, field, operator in conditions]


def _read_shape(form: _Values) -> Shape:
    return Shape(
        Form.PARQUET if form.read("parquet", _flag) else Form.CSV,
        every=form.read("every", lambda value: interval(_text(value))),
        fill=bool(form.read("fill", _flag)),
        changes=bool(form.read("changes", _flag)),
        severity=form.read("severity", lambda value: severity(_text(value))),
        search=form.read("search", _text),
    )


def _suffix(source: Source | None, shape: Shape, edds: bool) -> str:
    if source and source.kind == Kind.PARAMETERS:
        return f".{shape.form}"
    return ".xml" if edds else ".dat"


def read_form(
    values: Mapping[str, Any], dialect: str, find: Callable[[str, str], Source]
) -> tuple[Request, list[Refusal]]:
    """Return as much of the request as is sound, and each fault with its field.

    `find` takes a source's label and a data type.
    """
    form = _Values(values)
    read = form.read
    label = read("source", _listed) or ""
    data_type = read("data_type", _text) or ""
    if label:
        source = read("source", lambda _: find(label, data_type))
    else:
        source = None
        form.faults.append(Refusal(Reason.UNKNOWN_SOURCE, "source: a request needs one", "source"))
    parts = _read_conditions(form, source)
    bare = bool(read("bare", _flag))
    target = read("target", _text)
    envelope = read("sfdu", _flag) is not False and not bare
    edds = bool(read("edds", _flag))
    shape = _read_shape(form)
    filename = read("filename", _filename) or default_filename(label, envelope, _suffix(source, shape, edds))
    echo = {
        "comment": read("comment", _text),
        "userRequestId": read("user_request_id", _text),
        "filename": None if target else filename,
    }
    request = Request(
        dialect,
        source.data_type if source else data_type,
        source.name if source else label,
        source.spacecraft if source else None,
        catalogue=bool(read("catalogue", _flag)),
        filter=filters.all_of(*parts, read("filter", _whole_tree)),
        sample_rate=read("sample_rate", lambda value: within_limits(parse_integer(_text(value)))),
        volume=read("volume", lambda value: within_limits(parse_size(_text(value)))),
        earliest_start=read("earliest_start", lambda value: parse_time(_text(value))),
        destination=Destination(filename, read("directory", _text) or "", target) if target else None,
        envelope=envelope,
        compress=bool(read("zip", _flag)),
        echo={key: value for key, value in echo.items() if value},
        edds=edds,
        bare=bare,
        raw=bool(read("raw", _flag)),
        shape=shape,
    )
    return request, form.faults


def default_filename(label: str, envelope: bool, suffix: str = ".dat") -> str:
    stem = safe_filename(label.replace("*", "catalogue").replace(",", "_").lstrip("-")[:60])
    return stem + (".sfdu" if envelope else suffix)


def _in_words(leaf: Compare) -> Compare:
    """Put a comparison's time, if it has one, into text."""
    if leaf.field in TIME_FIELDS and isinstance(leaf.value, int):
        return Compare(leaf.field, leaf.operator, format_time(leaf.value))
    return leaf


def write_form(request: Request) -> dict[str, Any]:
    """Return the values from which `read_form` makes this request."""
    tree = filters.rewrite(request.filter, _in_words)
    values = {
        "source": request.source + (f"/{request.spacecraft}" if request.spacecraft else ""),
        "data_type": request.data_type,
        "catalogue": request.catalogue,
        "filter": tree and filters.to_json(tree),
        "sample_rate": request.sample_rate,
        "volume": request.volume,
        "earliest_start": None if request.earliest_start is None else format_time(request.earliest_start),
        "sfdu": request.envelope,
        "zip": request.compress,
        "edds": request.edds or None,
        "bare": request.bare or None,
        "raw": request.raw or None,
        "every": request.shape.every and interval_text(request.shape.every),
        "fill": request.shape.fill or None,
        "changes": request.shape.changes or None,
        "parquet": request.shape.form == Form.PARQUET or None,
        "severity": request.shape.severity,
        "search": request.shape.search,
        "filename": request.echo.get("filename"),
        "comment": request.echo.get("comment"),
        "user_request_id": request.echo.get("userRequestId"),
    }
    if request.destination:
        values |= vars(request.destination)
    return {key: value for key, value in values.items() if value is not None}


def _own_fields(leaf: Compare, data_type: str) -> dict[str, Any]:
    """Return the form's fields that say the same as a comparison, or none if it has no such fields."""
    if leaf.field in TIME_FIELDS and leaf.operator in (">=", _end_operator(data_type)):
        name = "since" if leaf.operator == ">=" else "before"
        return {name: leaf.value, "time_field": leaf.field.value}
    if leaf.field in _EQUALITIES and leaf.operator == "=":
        return {leaf.field.value: leaf.value}
    return {}


def _are_free(fields: Mapping[str, Any], values: Mapping[str, Any]) -> bool:
    """Say whether the fields can be set without changing a value that is there."""
    return all(values.get(name, value) == value for name, value in fields.items())


def write_plain_form(request: Request) -> dict[str, Any]:
    """Return a request's values for a person. Conditions that have a field of their own are taken out of the filter."""
    values = write_form(request)
    others: list[Filter] = []
    for part in filters.conjuncts(filters.rewrite(request.filter, _in_words)):
        own = _own_fields(part, request.data_type) if isinstance(part, Compare) else {}
        if own and _are_free(own, values):
            values |= own
        else:
            others.append(part)
    rest = filters.all_of(*others)
    return values | {"filter": rest and json.dumps(filters.to_json(rest))}
