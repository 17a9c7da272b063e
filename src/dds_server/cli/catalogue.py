"""`dds catalogue` and `dds gaps`: what the archive holds, and what it lacks."""

import math
from itertools import groupby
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

_MOST_LISTED = 40


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def catalogue(
    source: Annotated[str | None, typer.Argument(help="Without one, every source that holds anything.")] = None,
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show what the archive holds, with exact counts and times."""
    from dds_server.service.exploring import holdings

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
    source: Annotated[
        str | None, typer.Argument(help="An APID, a list or a super-APID. Without one, a line for each APID.")
    ] = None,
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
    everything: Annotated[bool, typer.Option("--all", help="List every gap, however many they are.")] = False,
) -> None:
    """List missing packets, and how complete the data is."""
    from dds_server.service.exploring import holdings

    span = span_options(since, before)
    with open_service(config) as service:
        if source in (None, "*"):
            reports = holdings.gaps_of_all(service, *span)
            (as_json if json else _tell_of_all)(reports)
            return
        report = holdings.gaps(service, source_argument(service.config(), source or ""), *span)
    if json:
        as_json(report)
    elif not (report["packets"] or report["gaps"]):
        say("The archive holds nothing that matches.")
    else:
        _tell_gaps(report, everything)


def _percent(completeness: float) -> str:
    return f"{int(completeness * 1000) / 1000:g}%"  # down, so that only a complete source shows 100


def _tell_of_all(reports: list[dict[str, Any]]) -> None:
    for report in reports:
        known = report["completeness"] is not None
        report |= {"complete": _percent(report["completeness"]) if known else "unknown", "apid": int(report["source"])}
        report["gaps"] = len(report["gaps"]) + report["gaps_not_listed"]
        report["remark"] = "; ".join(note.partition(": ")[2] for note in report["notes"])
    columns = ["apid", "packets", "gaps", "missing", "discontinuities", "complete", "remark"]
    table(reports, columns, "The archive holds no packets that match.")


def _summed_up(gaps: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The largest gaps stand alone. Those of an APID between two such are one row."""
    largest = {id(gap) for gap in sorted(gaps, key=lambda gap: -(gap["missing"] or math.inf))[: _MOST_LISTED // 4]}
    rows = []
    for _, run in groupby(gaps, lambda gap: (id(gap) in largest and id(gap), gap["apid"], gap["counter"])):
        own = list(run)
        sizes = [gap["missing"] for gap in own]
        missing = sum(filter(None, sizes)) if all(sizes) else f"over {sum(filter(None, sizes))}" if any(sizes) else None
        end = {name: own[-1][name] for name in ("after_time", "after_count")}
        rows.append(own[0] | end | {"gaps": len(own), "missing": missing})
    return rows


def _tell_gaps(report: dict[str, Any], everything: bool) -> None:
    is_long = len(report["gaps"]) > _MOST_LISTED and not everything
    rows = [gap | {"missing": gap["missing"] or "unknown"} for gap in (_summed_up if is_long else list)(report["gaps"])]
    counter = ["counter"] * any(row["counter"] is not None for row in rows)
    if rows or not report["notes"]:
        ends = ["before_time", "before_count", "after_time", "after_count"]
        table(rows, ["apid", *counter, *ends, *["gaps"] * is_long, "missing"], "No gaps.")
    if is_long:
        say(f"{len(report['gaps'])} gaps. The largest stand alone and the others are summed up; --all lists each.")
    if report["gaps_not_listed"]:
        say(f"{report['gaps_not_listed']} more are not listed; narrow the span with --since and --before.")
    for note in report["notes"]:
        say(note)
    if report["completeness"] is None:
        known = "{packets} packets, {missing} known to be missing, {discontinuities} discontinuities".format(**report)
        say(f"{known}: how complete that is cannot be told")
    else:
        known = "{packets} packets, {missing} missing, 0 discontinuities".format(**report)
        say(f"{known}: {_percent(report['completeness'])} complete")
