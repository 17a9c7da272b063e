"""`dds catalogue` and `dds gaps`: what the archive holds, and what it lacks."""

from typing import Annotated, Any

import typer

from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    Before,
    ConfigFile,
    Json,
    Since,
    open_service,
    source_argument,
    span_options,
)
from dds_server.cli.output import as_json, say, table

app = typer.Typer()


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def catalogue(
    source: Annotated[str | None, typer.Argument(help="Else every source that holds anything.")] = None,
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show what the archive holds, with exact counts and times."""
    from dds_server.service.requests import holdings

    with open_service(config) as service:
        chosen = source_argument(service.config(), source) if source else None
        rows = holdings.catalogue(service, chosen, *span_options(since, before))
    if json:
        as_json(rows)
        return
    for row in rows:
        row["what"] = f"{row['filename']} (version {row['version']})" if row["filename"] else row["title"]
    table(
        rows,
        ["data_type", "source", "adid", "count", "size", "first", "last", "what"],
        "The archive holds nothing that matches.",
    )


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def gaps(
    source: Annotated[str, typer.Argument(help="An APID, a list or a super-APID.")],
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List missing packets, and how complete the data is."""
    from dds_server.service.requests import holdings

    with open_service(config) as service:
        report = holdings.gaps(service, source_argument(service.config(), source), *span_options(since, before))
    if json:
        as_json(report)
    elif not (report["packets"] or report["gaps"]):
        say("The archive holds nothing that matches.")
    else:
        _tell_gaps(report)


def _tell_gaps(report: dict[str, Any]) -> None:
    rows = [gap | {"missing": gap["missing"] or "unknown"} for gap in report["gaps"]]
    counter = ["counter"] * any(row["counter"] is not None for row in rows)
    if rows or not report["notes"]:
        table(
            rows, ["apid", *counter, "before_time", "before_count", "after_time", "after_count", "missing"], "No gaps."
        )
    if report["gaps_not_listed"]:
        say(f"{report['gaps_not_listed']} more are not listed; narrow the span with --since and --before.")
    for note in report["notes"]:
        say(note)
    if report["completeness"] is None:
        known = "{packets} packets, {missing} known to be missing, {discontinuities} discontinuities".format(**report)
        say(f"{known}: how complete that is cannot be told")
    else:
        percent = int(report["completeness"] * 1000) / 1000  # down, so that only a complete source shows 100
        say("{packets} packets, {missing} missing, 0 discontinuities: ".format(**report) + f"{percent:g}% complete")
