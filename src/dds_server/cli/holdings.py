"""Commands for what the archive holds besides packets, and for looking at all of it."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.archive import conclude, each_file
from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    Before,
    ConfigFile,
    Json,
    Since,
    group,
    open_service,
    source_argument,
    span_options,
    time_option,
)
from dds_server.cli.output import as_json, say, table
from dds_server.errors import FormatError, UsageError
from dds_server.formats.times import format_time

app = typer.Typer()
aux = group("Auxiliary files: orbits, attitudes, plans.")
correlation = group("Time correlations, which date packets as they are ingested.")
app.add_typer(aux, name="aux")
app.add_typer(correlation, name="correlation")

ValidFrom = Annotated[
    str, typer.Option(metavar="TIME", help="It dates the packets from this time until the next correlation.")
]


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def catalogue(
    source: Annotated[str | None, typer.Argument(help="Else every source that holds anything.")] = None,
    since: Since = None,
    before: Before = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show what the archive holds, with exact counts and times."""
    from dds_server.service import holdings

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
    from dds_server.service import holdings

    with open_service(config) as service:
        report = holdings.gaps(service, source_argument(service.config(), source), *span_options(since, before))
    if json:
        as_json(report)
    elif report["completeness"] is None:
        say("The archive holds nothing that matches.")
    else:
        rows = (gap | {"missing": gap["missing"] or "unknown"} for gap in report["gaps"])
        table(rows, ["apid", "before_time", "before_count", "after_time", "after_count", "missing"], "No gaps.")
        if report["gaps_not_listed"]:
            say(f"{report['gaps_not_listed']} more are not listed; narrow the span with --since and --before.")
        percent = int(report["completeness"] * 1000) / 1000  # down, so that only a complete source shows 100
        say(
            "{packets} packets, {missing} missing, {discontinuities} discontinuities: ".format(**report)
            + f"{percent:g}% complete"
        )


@aux.command("add")
def add_files(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Stored as they are.")],
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="Else the first four characters of the name.")
    ] = None,
    valid_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Else YYMMDDhhmmss in the name, else the last version's, else the file's time."
        ),
    ] = None,
    valid_until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Else, if the source is span-valid, until the next file.")
    ] = None,
    release: Annotated[str | None, typer.Option(metavar="R", help="Else the file's latest release, else 1.")] = None,
    issue: Annotated[
        str | None,
        typer.Option(
            "--issue", "--version", metavar="I", help="Else the five digits that end the name, else the next."
        ),
    ] = None,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Archive auxiliary files. Their names are like ATNM_FDSMMA_DAP030108112233_00001.MEX. Every version is kept."""
    from dds_server.archive.auxiliary import Facts, add_file

    facts = Facts(
        source, time_option("--valid-from", valid_from), time_option("--valid-until", valid_until), release, issue
    )
    with open_service(config) as service:
        reports = each_file(files, json, lambda file, advance: [add_file(service.store, service.config(), file, facts)])
    conclude(reports, json)


def _add_correlation(config: Path | None, valid_from: str, gradient: float, offset: float, deviation: float) -> None:
    from dds_server.archive.correlations import add_correlation
    from dds_server.formats.correlation import Correlation

    start = time_option("--valid-from", valid_from) or 0
    with open_service(config) as service:
        try:
            new = add_correlation(service.store, Correlation(start, gradient, offset, deviation, service.clock()))
        except FormatError as error:
            raise UsageError(str(error)) from None
    formula = f"UTC = {gradient!r} x on-board seconds + {offset!r}, deviation {deviation:.6f} s"
    say(f"{'Added' if new else 'In force already'} from {format_time(start)}: {formula}. Stored times stay.")


@correlation.command("add")
def add_coefficients(
    valid_from: ValidFrom,
    offset: Annotated[float, typer.Option(help="UTC, in seconds since 1970, at on-board time zero.")],
    gradient: Annotated[float, typer.Option(help="UTC seconds in one on-board second.")] = 1.0,
    deviation: Annotated[float, typer.Option(help="The standard deviation, in seconds.")] = 0.0,
    config: ConfigFile = None,
) -> None:
    """Add coefficients. They replace any that have the same validity start."""
    _add_correlation(config, valid_from, gradient, offset, deviation)


@correlation.command()
def fit(
    file: Annotated[Path, typer.Argument(help="A table with the columns obt (seconds) and utc.")],
    valid_from: ValidFrom,
    config: ConfigFile = None,
) -> None:
    """Add coefficients fitted to pairs of times. The fit is by least squares."""
    from dds_server.formats import correlation, table

    try:
        with file.open("rb") as opened:
            coefficients = correlation.fit(correlation.read_pairs(opened.read(table.MAX_SIZE + 1)))
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
    _add_correlation(config, valid_from, *coefficients)


@correlation.command("list")
def list_correlations(config: ConfigFile = None, json: Json = False) -> None:
    """List the correlations in force."""
    from dds_server.archive.correlations import in_force

    with open_service(config) as service:
        found = in_force(service.store)
    rows = [
        vars(entry) | {name: format_time(getattr(entry, name)) for name in ("valid_from", "generated")}
        for entry in found
    ]
    if json:
        as_json(rows)
    else:
        table(
            rows,
            ["valid_from", "gradient", "offset", "deviation", "generated"],
            "There are none; the profile's epoch dates packets.",
        )
