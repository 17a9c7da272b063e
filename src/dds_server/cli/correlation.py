"""`dds correlation`: time correlations."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import (
    ConfigFile,
    DryRun,
    Json,
    Yes,
    confirm,
    group,
    open_service,
    time_option,
)
from dds_server.cli.output import PARTLY, as_json, say, table, warn
from dds_server.errors import DdsError, FormatError, UsageError
from dds_server.formats.times import format_time

app = typer.Typer()
correlation = group("Time correlations, which date packets as they are ingested.")
app.add_typer(correlation, name="correlation")

_SCATTER = 1.0
"""Seconds of deviation above which a fit is doubted."""
_OUTLIERS_SHOWN = 10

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
    offset: Annotated[
        float, typer.Option(metavar="SECONDS", help="UTC, in seconds since 1970, at on-board time zero.")
    ],
    gradient: Annotated[float, typer.Option(help="UTC seconds in one on-board second.")] = 1.0,
    deviation: Annotated[float, typer.Option(metavar="SECONDS", help="The standard deviation, in seconds.")] = 0.0,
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
            content = opened.read(table.MAX_SIZE + 1)
        pairs = correlation.read_numbered_pairs(content, lambda text: warn(f"{file}: {text}"))
        gradient, offset, deviation = correlation.fit(list(pairs.values()))
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
    outliers = list(correlation.outliers(pairs).items())[:_OUTLIERS_SHOWN]
    doubts = [f"line {line} is {miss:+.3f} s off the line that the other pairs agree on" for line, miss in outliers]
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
    from dds_server.archive.ingest.correlations import ingests_with
    from dds_server.archive.ingest.dating.correlations import in_force

    with open_service(config) as service:
        rows = []
        for entry in in_force(service.store):
            times = {"valid_from": format_time(entry.valid_from), "generated": format_time(entry.generated)}
            last_ingest = max(ingests_with(service.store, entry.valid_from), default=None)
            rows.append(vars(entry) | times | {"arrival": last_ingest})
    if json:
        as_json(rows)
    else:
        table(
            (row | {"ingest": row["arrival"]} for row in rows),
            ["valid_from", "gradient", "offset", "deviation", "generated", "ingest"],
            "There are none; the profile's epoch dates packets.",
        )


@correlation.command()
def remove(
    start: Annotated[
        str | None, typer.Argument(metavar="TIME", help="Its validity start, as `dds correlation list` shows it.")
    ] = None,
    valid_from: Annotated[str | None, typer.Option(metavar="TIME", help="The same, as `add` takes it.")] = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Remove a correlation, and those that it replaced. They are saved in a file first."""
    from dds_server.archive.ingest.correlations import ingests_with
    from dds_server.archive.upkeep.undo.whole import standing, undo

    if (start is None) == (valid_from is None):
        raise UsageError("give the correlation's validity start, once")
    time = time_option("TIME", start or valid_from) or 0
    with open_service(config) as service:
        rows = standing(service.store, ingests_with(service.store, time))
        if not rows:
            raise DdsError(f"no correlation is valid from {format_time(time)}; `dds correlation list` shows them")
        for number, row in rows.items():
            if row.stored + row.duplicates > 1:
                raise DdsError(
                    f"it came with other data, in ingest {number}; `dds ingests undo {number}` takes all that"
                )
        confirm(f"Remove the correlation from {format_time(time)}?", yes or dry_run)
        outcomes = undo(service.store, service.config(), rows, dry_run)
    stays_in_force = any(outcome.kept for outcome in outcomes)
    if json:
        as_json({"valid_from": format_time(time), "dry_run": dry_run, "ingests": list(map(vars, outcomes))})
    elif stays_in_force:
        warn("Another ingest brought it too, so it stays in force. `dds correlation list` names that ingest.")
    else:
        say(f"{'Would remove' if dry_run else 'Removed'} the correlation from {format_time(time)}.")
        for outcome in outcomes:
            if outcome.saved:
                say(f"  It is saved. To bring it back: {shlex.join(outcome.restore)}")
        say("Stored times stay until `dds archive redate`.")
    raise typer.Exit(PARTLY if stays_in_force else 0)
