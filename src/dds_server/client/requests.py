"""Building a request with no knowledge of the server's configuration."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from dds_server.client.times import Moment as Moment
from dds_server.client.times import time_text, with_time_texts
from dds_server.dialects.form import read_form
from dds_server.dialects.gdds.vocabulary import NAME
from dds_server.dialects.gdds.writing import write_request
from dds_server.errors import UsageError
from dds_server.model.request import Request
from dds_server.model.source import DECODED, Kind, Source

Sources = int | str | Iterable[int | str]
"""An APID, a name, or several APIDs."""


_KINDS = {"CMH": Kind.COMMANDS, "AUX": Kind.FILES}
"""By data type. The others hold records."""


def source_text(source: Sources) -> str:
    """Write one source or several as the server reads them, with commas between."""
    if isinstance(source, Iterable) and not isinstance(source, str):
        return ",".join(map(source_text, source))
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(source))  # a column of pandas may hold an APID as a float


def as_fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a call's arguments into the fields of the HTTP API."""
    fields = dict(values)
    for name in fields.keys() & {"since", "before", "earliest_start"}:
        fields[name] = time_text(name, fields[name])
    if fields.get("source") is not None:
        fields["source"] = source_text(fields["source"])
    if fields.get("filter") is not None:
        fields["filter"] = with_time_texts(fields["filter"])
    return fields


def _guess_data_type(name: str) -> str:
    if name == "*":
        return "CAT"
    if re.match(r"-?\d", name):
        return "TLM"
    if name.startswith("CMD"):
        return "CMH"
    return "AUX"


def _guess_source(label: str, data_type: str) -> Source:
    """Work a source out from its label alone, such as 260, -1, CMDH, ATNR or EDI.NSD/1."""
    data_type = data_type.upper()
    if data_type in DECODED:
        return Source(data_type, label, Kind.PARAMETERS, "")
    rest, _, craft = label.upper().partition("/")
    name, _, type_in_label = rest.partition(".")
    data_type = data_type or type_in_label or _guess_data_type(name)
    kind = Kind.RECORDS if craft else _KINDS.get(data_type, Kind.RECORDS)
    spacecraft = int(craft) if craft.isdecimal() else None
    return Source(data_type, name, kind, "", spacecraft=spacecraft)


def build_request(
    source: Sources,
    *,
    since: Moment = None,
    before: Moment = None,
    time_field: str | None = None,
    type: int | None = None,
    subtype: int | None = None,
    p1: int | None = None,
    p2: int | None = None,
    name: str | None = None,
    release: str | None = None,
    issue: str | None = None,
    filter: list[Any] | None = None,
    sample_rate: int | None = None,
    volume: int | str | None = None,
    earliest_start: Moment = None,
    data_type: str | None = None,
    catalogue: bool = False,
    sfdu: bool = True,
    zip: bool = False,
    target: str | None = None,
    directory: str | None = None,
    filename: str | None = None,
    comment: str | None = None,
    user_request_id: str | None = None,
    edds: bool = False,
    bare: bool = False,
    raw: bool = False,
    every: str | None = None,
    fill: bool = False,
    changes: bool = False,
    parquet: bool = False,
    severity: int | None = None,
    search: str | None = None,
) -> Request:
    """Build a request for one source: an APID, a list such as [256, 260] or "256,260-264", a super-APID, or a name.

    `since` is inclusive. `before` is exclusive, except for latest values. Without a `target` the response is
    downloaded, or, through a DropBox, goes to the account's default target. The other arguments are the fields of
    the HTTP API. Raises DdsError for a value that cannot be right.
    """
    fields = as_fields(locals())  # this comes first, while the arguments are the only local names
    request, faults = read_form(fields, NAME, _guess_source)
    if faults:
        raise UsageError("; ".join(fault.detail for fault in faults))
    return request


def request_xml(request: Request, account: str, request_password: str = "") -> bytes:
    """Write the request as the text of a request.XML."""
    return write_request(request, account, request_password)
