"""`dds export`: the operator's direct extract."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli import filters
from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    Before,
    ConfigFile,
    Json,
    Since,
    open_service,
    out_option,
    size_option,
    source_argument,
    span_options,
)
from dds_server.cli.output import as_json, say, warn
from dds_server.files import STANDARD_OUTPUT
from dds_server.formats.text import format_size

app = typer.Typer()


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def export(
    source: filters.Source,
    out: Annotated[
        Path,
        typer.Option(metavar="PATH", help="The file to write, or - for standard output. For pds and rbd, a folder."),
    ],
    since: Since = None,
    before: Before = None,
    format: Annotated[
        str, typer.Option(metavar="F", help="dds, raw (bare packets), sfdu, edds, chdo, pds or rbd.")
    ] = "dds",
    ingest: Annotated[
        int | None,
        typer.Option(
            min=1, max=1 << 31, metavar="N", help="Only what this ingest brought. `dds ingests list` has the numbers."
        ),
    ] = None,
    expedited: Annotated[
        bool,
        typer.Option(
            "--expedited", help="Only what the source's last ingest brought. With pds, that is an expedited data set."
        ),
    ] = False,
    file_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="For pds and rbd, the size of a data file, if not the profile's.")
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
    time_field: filters.TimeField = None,
    type: filters.Type = None,
    subtype: filters.Subtype = None,
    p1: filters.P1 = None,
    p2: filters.P2 = None,
    sample_rate: filters.SampleRate = None,
    volume: filters.Volume = None,
    name: filters.Name = None,
    release: filters.Release = None,
    issue: filters.Issue = None,
) -> None:
    """Write data from the archive to a file, with no account and no quota."""
    chosen = filters.chosen_in(locals())
    from dds_server.model.source import Kind
    from dds_server.service.requests.export import LAST, Extract, export

    start, end = span_options(since, before)
    limit = size_option("--file-size", file_size)
    out = out_option(out)
    if expedited and not ingest:
        ingest = LAST
    with open_service(config) as service:
        found = source_argument(service.config(), source)
        count, paths = export(service, Extract(found, out, format.lower(), start, end, ingest, chosen), limit, warn)
        has_apids = service.config().sources.has_apids
    if found.kind == Kind.CATALOGUE:
        advice = "For all packets, export 0-2047." if has_apids else "For data, name a source that it lists."
        warn(f"{source} is the catalogue, so that is what was written. {advice}")
    if out == STANDARD_OUTPUT:
        return
    size = sum(path.stat().st_size for path in paths)
    if json:
        as_json({"count": count, "size": size, "files": [str(path) for path in paths]})
    elif out.is_dir() or out.is_file():  # not into a pipe that carries the data
        what = {Kind.CATALOGUE: "entries of the catalogue", Kind.FILES: "files"}.get(found.kind, "records")
        say(f"Wrote {count} {what}, {format_size(size)}: {', '.join(map(str, paths))}")
