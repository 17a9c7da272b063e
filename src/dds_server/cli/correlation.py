"""`dds correlation`: time correlations."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import (
    ConfigFile,
    Json,
    group,
    open_service,
    time_option,
)
from dds_server.cli.output import as_json, say, table, warn
from dds_server.errors import FormatError, UsageError
from dds_server.formats.times import format_time

app = typer.Typer()
correlation = group("Time correlations, which date packets as they are ingested.")
app.add_typer(correlation, name="correlation")

_SCATTER = 1.0
"""Seconds of deviation above which a fit is doubted."""

ValidFrom = Annotated[
    str, typer.Option(metavar="TIME", help="It dates the packets from this time until the next correlation.")
]


def _add_correlation(config: Path | None, valid_from: str, gradient: float, offset: float, deviation: float) -> None:
    from dds_server.archive.ingest.correlations import add_correlation
    from dds_server.formats.esa.correlation import Correlation

    start = time_option("--valid-from", valid_from) or 0
    with open_service(config) as service:
        try:
            new = add_correlation(service.store, Correlation(start, gradient, offset, deviation, service.clock()))
        except FormatError as error:
            raise UsageError(str(error)) from None
    formula = f"UTC = {gradient!r} x on-board seconds + {offset!r}, deviation {deviation:.6f} s"
    say(f"{'Added' if new else 'In force already'} from {format_time(start)}: {formula}.")
    say("Stored times stay until `dds archive redate`.")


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
    force: Annotated[bool, typer.Option("--force", help="Fit the pairs even if they disagree.")] = False,
    config: ConfigFile = None,
) -> None:
    """Add coefficients fitted to pairs of times. The fit is by least squares; a pair that is far off is refused."""
    from dds_server.formats import table
    from dds_server.formats.esa import correlation

    try:
        with file.open("rb") as opened:
            pairs = correlation.read_numbered_pairs(
                opened.read(table.MAX_SIZE + 1), lambda text: warn(f"{file}: {text}")
            )
        gradient, offset, deviation = correlation.fit(list(pairs.values()))
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
    outliers = list(correlation.outliers(pairs).items())
    doubts = [
        f"line {line} is {miss:+.3f} s off the line that the other pairs agree on" for line, miss in outliers[:10]
    ]
    if not outliers and deviation > _SCATTER:
        doubts = [f"the pairs lie {deviation:.3f} s off any straight line, and it cannot be told which is wrong"]
    for doubt in doubts:
        warn(f"{file}: {doubt}")
    if doubts and not force:
        raise FormatError(f"{file}: nothing is added; correct or remove the wrong pairs, or give --force")
    _add_correlation(config, valid_from, gradient, offset, deviation)


@correlation.command("list")
def list_correlations(config: ConfigFile = None, json: Json = False) -> None:
    """List the correlations in force."""
    from dds_server.archive.ingest.correlations import in_force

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
