"""`dds limits` and `dds events`: what was wrong, and what the spacecraft reported."""

import json as json_text
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    Before,
    ConfigFile,
    Json,
    Since,
    open_service,
    refusals_as_usage,
    span_options,
)
from dds_server.cli.output import as_json, table, warn

if TYPE_CHECKING:
    from dds_server.model.filters import Filter

app = typer.Typer()


def listing(config: Path | None, data_type: str, source: str, tree: "Filter | None", **shape: Any) -> list[Any]:
    """Return the rows of an answer, with no account and no quota. Its notes are printed as warnings."""
    from dds_server.model.request import Form, Request, Shape
    from dds_server.service.requests.export import operators_answer

    with open_service(config) as service, refusals_as_usage():
        wanted = Shape(form=Form.JSON, empty_ok=True, **shape)
        request = Request(service.config().profile.dialect, data_type, source, filter=tree, shape=wanted)
        with operators_answer(service, request) as result:
            for note in result.remarks:
                warn(note)
            return list(json_text.loads(b"".join(result.payload.chunks())))


@app.command()
def limits(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Parameters or patterns; else all that have limits.")
    ] = None,
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List the spans in which a value was outside its limits."""
    from dds_server.model.filters import window
    from dds_server.model.source import LIMITS

    rows = listing(config, LIMITS, ",".join(names or ["*"]), window(*span_options(since, before)))
    if json:
        as_json(rows)
    else:
        table(rows, ["name", "first", "last", "samples", "level", "worst", "unit"], "No value is known to be outside.")


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def events(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="An APID, a list or a super-APID; * is all.")] = "*",
    since: Since = None,
    before: Before = None,
    severity: Annotated[int, typer.Option(min=1, max=4, metavar="N", help="Only this severity and above.")] = 1,
    search: Annotated[str, typer.Option(metavar="WORDS", help="Only those with all these words.")] = "",
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List the events that packets report, with their values."""
    from dds_server.model.filters import window
    from dds_server.model.source import EVENTS

    rows = listing(config, EVENTS, source, window(*span_options(since, before)), severity=severity, search=search)
    if json:
        as_json(rows)
        return
    for row in rows:
        row["values"] = " ".join(f"{name}={value}" for name, value in row["values"].items())
    table(rows, ["time", "apid", "severity", "number", "text", "values"], "There is no event.")
