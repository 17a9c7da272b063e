"""`dds aux`. Windows allows no file the name aux.py."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.ingest import conclude, each_file
from dds_server.cli.options import (
    ConfigFile,
    Json,
    group,
    open_service,
    refusals_as_usage,
    time_option,
)
from dds_server.cli.output import as_json, table

app = typer.Typer()
aux = group("Auxiliary files: orbits, attitudes, plans.")
app.add_typer(aux, name="aux")


@aux.command("add")
def add_files(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Stored as they are.")],
    source: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The source. The default is the first four characters of the name."),
    ] = None,
    valid_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The default is YYMMDDhhmmss in the name. Failing that, it is the last version's, or the file's time.",
        ),
    ] = None,
    valid_until: Annotated[
        str | None, typer.Option(metavar="TIME", help="By default, a file of a span-valid source holds until the next.")
    ] = None,
    release: Annotated[
        str | None, typer.Option(metavar="R", help="The default is the file's latest release, or 1.")
    ] = None,
    issue: Annotated[
        str | None,
        typer.Option(
            "--issue",
            "--version",
            metavar="I",
            help="The default is the five digits that end the name, or the next number.",
        ),
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Archive auxiliary files. Their names are like ATNM_FDSMMA_DAP030108112233_00001.MEX. Every version is kept."""
    from dds_server.archive.ingest.auxiliary import Facts, add_file

    start = time_option("--valid-from", valid_from)
    end = time_option("--valid-until", valid_until)
    facts = Facts(source, start, end, release, issue)
    with open_service(config) as service:
        reports = each_file(files, json, lambda file, advance: [add_file(service.store, service.config(), file, facts)])
    conclude(reports, json)


@aux.command("list")
def list_files(
    source: Annotated[str | None, typer.Argument(help="Such as ATNR. Without one, those of all sources.")] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List every version of the auxiliary files."""
    from dds_server.config.sources import AUXILIARY
    from dds_server.service.exploring.holdings import auxiliary_files

    with open_service(config) as service, refusals_as_usage():
        rows = auxiliary_files(service, service.config().sources.resolve(AUXILIARY, source or "*"))
    if json:
        as_json(rows)
    else:
        columns = ["source", "name", "release", "issue", "valid_from", "valid_until", "size", "latest", "ingest"]
        table((row | {"ingest": row["arrival"]} for row in rows), columns, "There are no such files.")
