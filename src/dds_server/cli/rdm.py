"""`dds rdm`: off-line volumes."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json, group, open_service, size_option, time_option
from dds_server.cli.output import as_json, say, table, warn
from dds_server.errors import UsageError
from dds_server.formats.times import DAY, format_time

app = typer.Typer()
rdm = group("Raw data media: a period's data as self-describing volumes.")
app.add_typer(rdm, name="rdm")


@rdm.command()
def build(
    since: Annotated[str, typer.Option(metavar="DATE", help="The period's first day.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each volume is written here under its label.")],
    days: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=36600,
            metavar="N",
            help="The period's length. The default is the profile's: 1 for Cluster, and 7 for others.",
        ),
    ] = None,
    capacity: Annotated[
        str | None, typer.Option(metavar="SIZE", help="How much data one volume holds, if not as the profile says.")
    ] = None,
    folder: Annotated[bool, typer.Option("--folder", help="Write plain folders instead of .iso images.")] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Write one period on up to four volumes. Building a period again is a reissue, with the next version letter."""
    from dds_server.media.build import Order, build
    from dds_server.service.exploring import holdings

    start = time_option("--since", since) or 0
    if start % DAY:
        raise UsageError("--since: a period starts at midnight UTC; give a date alone")
    limit = size_option("--capacity", capacity)
    with open_service(config) as service:
        media = service.config().profile.media
        period = days * DAY if days else media.period
        order = Order(start, start + period, out, limit or media.capacity, folder)
        built = build(service.store, service.config(), order)
        if not holdings.catalogue(service, None, order.since, order.before):
            warn("The archive holds nothing in this period.")
    rows = [
        {
            "path": str(path),
            "version": volume.version,
            "since": format_time(volume.since),
            "before": format_time(volume.before),
        }
        for volume, path in built
    ]
    if json:
        as_json(rows)
    else:
        table(rows, ["path", "version", "since", "before"])


@rdm.command()
def verify(
    path: Annotated[Path, typer.Argument(help="An .iso image, or a volume's folder.")],
    config: Annotated[Path | None, typer.Option(hidden=True)] = None,
    json: Json = False,
) -> None:
    """Follow VOLDESC.SFD to every file, and check sizes and counts. Needs no configuration."""
    from dds_server.media.checking import faults
    from dds_server.media.reading import open_volume

    with open_volume(path) as volume:
        found = list(faults(volume))
    for fault in found:
        warn(fault)
    if json:
        as_json({"files": len(volume.references), "faults": found})
    else:
        say(f"{path}: {len(volume.references)} files checked, {len(found)} faults")
    raise typer.Exit(1 if found else 0)
