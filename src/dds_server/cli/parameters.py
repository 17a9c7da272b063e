"""`dds parameters`: values from packets, by the profile's parameter database."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.filters import SampleRate
from dds_server.cli.options import (
    Before,
    ConfigFile,
    Json,
    Since,
    group,
    load_config,
    out_option,
    parsed_option,
    refusals_as_usage,
    span_options,
)
from dds_server.cli.output import PARTLY, as_json, say, table, warn
from dds_server.errors import UsageError
from dds_server.formats.text import format_numbers, format_size, quote

app = typer.Typer()
commands = group("List the parameters of the mission's database, and export their values.")
app.add_typer(commands, name="parameters")

_FAULTS_SHOWN = 5


@commands.command("list")
def list_parameters(
    pattern: Annotated[
        str, typer.Argument(metavar="PATTERN", help="Words of a name or a description; * matches anything.")
    ] = "",
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List parameters with their descriptions, units and APIDs."""
    from dds_server.config.parametersources import periods_of
    from dds_server.service.exploring.parameters import faults_of, search

    loaded = load_config(config)
    with refusals_as_usage():
        faults = faults_of(periods_of(loaded.profile))
        rows = list(search(loaded, pattern))
    if json:
        as_json(rows)
    else:
        for row in rows:
            row["apids"] = format_numbers(row["apids"])
            if row["not_decoded"]:
                row["remark"] = f"not decoded: {row['not_decoded']}"
            elif row["only_raw"]:
                row["remark"] = "only raw"
        table(rows, ["name", "description", "unit", "type", "apids", "remark"], "No parameter matches.")
    for fault in faults[:_FAULTS_SHOWN]:
        warn(fault)
    if faults:
        warn(f"Faults in the database: {len(faults)}. `dds check` lists them.")
        raise typer.Exit(PARTLY)


@commands.command()
def latest(
    names: Annotated[list[str], typer.Argument(metavar="NAME", help="The parameters, or patterns such as DET_*.")],
    before: Annotated[str | None, typer.Option(metavar="TIME", help="The values at or before this time.")] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show each parameter's last value, however old, with its limit state."""
    from dds_server.cli.reports import listing
    from dds_server.model.filters import Compare, Field
    from dds_server.model.source import LATEST_VALUES

    _, until = span_options(None, before)
    tree = None if until is None else Compare(Field.TIME, "<=", until)
    rows = listing(config, LATEST_VALUES, ",".join(names), tree)
    if json:
        as_json(rows)
    else:
        table(rows, ["name", "time", "value", "unit", "raw", "limit"], "No parameter matches.")


@commands.command("export")
def export_parameters(
    names: Annotated[list[str], typer.Argument(metavar="NAME", help="The parameters, or patterns such as DET_*.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="The file to write; - is standard output.")],
    since: Since = None,
    before: Before = None,
    raw: Annotated[bool, typer.Option("--raw", help="Add a column with each one's raw value.")] = False,
    sample_rate: SampleRate = None,
    every: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Statistics for each interval, such as 1h, in place of values.")
    ] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Fill empty cells with the last value.")] = False,
    changes: Annotated[bool, typer.Option("--changes", help="Only the rows in which a value changes.")] = False,
    format: Annotated[
        str | None, typer.Option("--format", metavar="FORMAT", help="csv or parquet; else as the file's name ends.")
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Write a table of values, with no account and no quota."""
    from dds_server.model.filters import window
    from dds_server.model.request import Form, Request, Shape, interval
    from dds_server.model.source import PARAMETERS
    from dds_server.service.core import Service
    from dds_server.service.requests.export import export_table

    loaded = load_config(config)
    path = out_option(out)
    tree = window(*span_options(since, before))
    if not format:
        format = "parquet" if out.suffix.lower() == ".parquet" else "csv"
    format = format.lower()
    if format not in ("csv", "parquet"):
        raise UsageError(f"--format: {quote(format)} is neither csv nor parquet")
    shape = Shape(Form(format), parsed_option("--every", every, interval), fill, changes)
    request = Request(
        loaded.profile.dialect, PARAMETERS, ",".join(names), filter=tree, sample_rate=sample_rate, raw=raw, shape=shape
    )
    with Service(loaded) as service, refusals_as_usage():
        result = export_table(service, request, path)
    assert result.table
    for note in result.remarks:
        warn(note)
    size = result.payload.size
    version = result.table.database
    if not path.is_file() or path != out:  # a report must not go into a pipe that carries the data
        return
    if json:
        as_json(
            {"count": result.count, "size": size, "files": [str(out)], "database": version, "notes": result.remarks}
        )
    else:
        say(f"Wrote {result.count} rows, {format_size(size)}, by the database {version}: {out}")
