"""`dds export`: the operator's direct extract."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    Before,
    ConfigFile,
    Json,
    Since,
    open_service,
    size_option,
    source_argument,
    span_options,
)
from dds_server.cli.output import as_json, say

app = typer.Typer()


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def export(
    source: Annotated[str, typer.Argument(help="An APID, a list such as 256,260-264, or any other source's name.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="The file to write; for pds and rbd, a folder.")],
    since: Since = None,
    before: Before = None,
    format: Annotated[
        str, typer.Option(metavar="F", help="dds, raw (bare packets), sfdu, edds, chdo, pds or rbd.")
    ] = "dds",
    ingest: Annotated[
        int | None,
        typer.Option(min=1, max=1 << 31, metavar="N", help="Only what this ingest brought: `arrival` in its --json."),
    ] = None,
    expedited: Annotated[bool, typer.Option("--expedited", help="Only what the source's last ingest brought.")] = False,
    file_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="For pds and rbd: of a data file; else the profile's.")
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Extract data directly, with no account and no quota. A data set of one ingest is an expedited one."""
    from dds_server.service.requests.export import LAST, Extract, export

    span, limit = span_options(since, before), size_option("--file-size", file_size)
    with open_service(config) as service:
        extract = Extract(
            source_argument(service.config(), source),
            out,
            format.lower(),
            *span,
            ingest or (LAST if expedited else None),
        )
        count, paths = export(service, extract, limit)
    size = sum(path.stat().st_size for path in paths)
    if json:
        as_json({"count": count, "size": size, "files": [str(path) for path in paths]})
    elif out.is_dir() or out.is_file():  # not into a pipe that carries the data
        say(f"Wrote {count} records, {size} octets: {', '.join(map(str, paths))}")
