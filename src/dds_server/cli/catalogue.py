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
"""More gaps than this are summed up, except for a quarter as many of the largest."""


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
        row["what"] = row["title"]
        if row["filename"]:
            row["what"] = f"{row['filename']} (version {row['version']})"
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
        if source is None or source == "*":
            reports = holdings.gaps_of_all(service, *span)
            if json:
                as_json(reports)
            else:
                _tell_of_all(reports)
            return
        report = holdings.gaps(service, source_argument(service.config(), source), *span)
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
        completeness = report["completeness"]
        report["complete"] = "unknown" if completeness is None else _percent(completeness)
        report["apid"] = int(report["source"])
        report["gaps"] = len(report["gaps"]) + report["gaps_not_listed"]
        report["remark"] = "; ".join(note.partition(": ")[2] for note in report["notes"])
    columns = ["apid", "packets", "gaps", "missing", "discontinuities", "complete", "remark"]
    table(reports, columns, "The archive holds no packets that match.")


def _summed_up(gaps: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Make a row of each of the largest gaps, and one of all those of an APID that lie between two such."""
    by_size = sorted(gaps, key=lambda gap: -(gap["missing"] or math.inf))
    largest = {id(gap) for gap in by_size[: _MOST_LISTED // 4]}

    def row_key(gap: dict[str, Any]) -> object:
        if id(gap) in largest:
            return id(gap)
        return gap["apid"], gap["counter"]

    rows = []
    for _, run in groupby(gaps, row_key):
        own = list(run)
        end = {name: own[-1][name] for name in ("after_time", "after_count")}
        rows.append(own[0] | end | {"gaps": len(own), "missing": _missing_in(own)})
    return rows


def _missing_in(gaps: list[dict[str, Any]]) -> int | str | None:
    """Add up the missing packets, as far as the sizes of the gaps are known."""
    sizes = [gap["missing"] for gap in gaps if gap["missing"]]
    if not sizes:
        return None
    if len(sizes) < len(gaps):
        return f"over {sum(sizes)}"
    return int(sum(sizes))


def _columns(rows: list[dict[str, Any]], are_summed_up: bool) -> list[str]:
    columns = ["apid"]
    if any(row["counter"] is not None for row in rows):
        columns.append("counter")
    columns += ["before_time", "before_count", "after_time", "after_count"]
    if are_summed_up:
        columns.append("gaps")
    return [*columns, "missing"]


def _tell_gaps(report: dict[str, Any], everything: bool) -> None:
    is_long = len(report["gaps"]) > _MOST_LISTED and not everything
    gaps = _summed_up(report["gaps"]) if is_long else report["gaps"]
    rows = [gap | {"missing": gap["missing"] or "unknown"} for gap in gaps]
    if rows or not report["notes"]:
        table(rows, _columns(rows, is_long), "No gaps.")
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
