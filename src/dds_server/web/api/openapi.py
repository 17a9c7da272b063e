"""What the OpenAPI document says that the framework cannot see: the request's fields, and our errors."""

from typing import Any

from pydantic import BaseModel, Field

from dds_server.dialects.form import FIELDS
from dds_server.model.filters import TIME_FIELDS
from dds_server.model.refusal import Reason
from dds_server.model.request import MAX_VOLUME
from dds_server.web.downloads import OCTETS

Responses = dict[int | str, dict[str, Any]]


class Error(BaseModel):
    number: int | None = Field(description="The DDS error number, if the fault has one.")
    reason: Reason | None = Field(description="The same as a word.")
    message: str
    detail: str = Field(description="What is needed in order to mend the request.")


class ErrorReply(BaseModel):
    error: Error


ERRORS: Responses = {
    "4XX": {"model": ErrorReply, "description": "The request is refused."},
    "5XX": {"model": ErrorReply, "description": "The server cannot answer at present."},
}
DATA: Responses = {200: {"description": "The data.", "content": {OCTETS: {}, "text/csv": {}}}}
DOWNLOAD: Responses = DATA | {206: {"description": "The range that was asked for.", "content": {OCTETS: {}}}}

_ONE_SOURCE = {"type": ["string", "integer"]}
_AMOUNT = {"type": "integer", "minimum": 1, "maximum": MAX_VOLUME}
_TYPES: dict[str, dict[str, Any]] = {
    "source": {"anyOf": [_ONE_SOURCE, {"type": "array", "items": _ONE_SOURCE, "minItems": 1}]},
    "time_field": {"type": "string", "enum": sorted(TIME_FIELDS)},
    "filter": {"type": "array", "items": {}, "minItems": 2, "maxItems": 3},
    "sample_rate": _AMOUNT,
    "volume": {"anyOf": [_AMOUNT, {"type": "string", "examples": ["20 MB"]}]},
    "severity": {"type": "integer", "minimum": 1, "maximum": 4},
}
_NUMBERS = ("type", "subtype", "p1", "p2")
_FLAGS = ("catalogue", "sfdu", "edds", "bare", "raw", "zip", "fill", "changes", "parquet")
_QUERY_FIELDS = (
    "data_type",
    "time_field",
    "type",
    "subtype",
    "p1",
    "p2",
    "name",
    "release",
    "issue",
    "sample_rate",
    "volume",
)


def _schema(name: str) -> dict[str, Any]:
    """Return the JSON schema of one of a request's fields."""
    if name in _NUMBERS:
        return {"type": "integer", "minimum": 0}
    if name in _FLAGS:
        return {"type": "boolean"}
    return _TYPES.get(name, {"type": "string"})


def _in_query(name: str, description: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "in": "query", "description": description, "schema": schema}


_FORM = {
    "type": "object",
    "required": ["source"],
    "additionalProperties": False,
    "properties": {name: _schema(name) | {"description": text} for name, text in FIELDS.items()},
    "examples": [{"source": 260, "since": "2024-10-07T16:00:00Z", "type": 3}],
}
BODY = {"requestBody": {"required": True, "content": {"application/json": {"schema": _FORM}, "application/xml": {}}}}
FILTERS = {
    "parameters": [
        *(_in_query(name, FIELDS[name], _schema(name)) for name in _QUERY_FIELDS),
        _in_query("filter", f"{FIELDS['filter']} As JSON.", {"type": "string"}),
    ]
}
