"""`dds archive`: keeping the archive sound."""

from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json, group, open_service
from dds_server.cli.output import as_json, progress, say, warn
from dds_server.moved import former_names

app = typer.Typer()
archive = group("Upkeep of the archive. All of it is safe beside a running server.")
app.add_typer(archive, name="archive")
__getattr__ = former_names(__name__)


@archive.command()
def verify(
    set_aside: Annotated[
        bool,
        typer.Option(
            "--set-aside", help="Move damaged segments to quarantine, so that their files can be ingested again."
        ),
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Read every stored octet against its checksum."""
    from dds_server.archive.upkeep import integrity

    with open_service(config) as service, progress("verifying", None) as advance:
        found = integrity.verify(service.store, advance)
        if set_aside and found.damaged:
            integrity.set_aside(service.store, found.damaged)
    for fault in found.faults:
        warn(fault)
    if json:
        as_json({"segments": found.segments, "files": found.files, "faults": found.faults})
    else:
        aside = f"; {len(found.damaged)} set aside" if set_aside else ""
        say(f"{found.segments} segments and {found.files} auxiliary files checked, {len(found.faults)} faults{aside}")
    raise typer.Exit(int(bool(found.faults)))


@archive.command()
def compact(config: ConfigFile = None, json: Json = False) -> None:
    """Merge small segments now. A running server does this by itself."""
    from dds_server.archive.upkeep.compaction import compact

    with open_service(config) as service:
        merged, made = compact(service.store, least=2)
    if json:
        as_json({"merged": merged, "made": made})
    else:
        say(f"Merged {merged} segments into {made}.")


@archive.command()
def prune(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Apply the periods of [retention] now. A running server does this by itself."""
    from dds_server.service.upkeep.expiry import prune

    with open_service(config) as service:
        removed = prune(service, dry_run)
    if json:
        as_json(removed | {"dry_run": dry_run})
    else:
        what = "{telemetry} packets, {commands} commands, {auxiliary} auxiliary files"
        what += ", {responses} responses, {request_log} log rows"
        say(f"{'Would remove' if dry_run else 'Removed'} {what.format(**removed)}.")
