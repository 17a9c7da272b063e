"""`dds archive`: keeping the archive sound."""

from typing import TYPE_CHECKING, Annotated

import typer

from dds_server.cli.options import (
    NEGATIVE_ARGUMENTS,
    ConfigFile,
    DryRun,
    Json,
    Yes,
    confirm,
    group,
    load_config,
    open_service,
    source_argument,
)
from dds_server.cli.output import PARTLY, as_json, progress, say, warn
from dds_server.errors import UsageError
from dds_server.formats.text import format_size
from dds_server.formats.times import LATEST, moment
from dds_server.moved import former_names

if TYPE_CHECKING:
    from dds_server.archive.upkeep.redating import Redating

app = typer.Typer()
archive = group("Upkeep of the archive. All of it is safe beside a running server.")
app.add_typer(archive, name="archive")
__getattr__ = former_names(__name__)


@archive.command()
def verify(
    set_aside: Annotated[
        bool,
        typer.Option(
            "--set-aside",
            help="Move damaged files to quarantine and accept losses, so that the data can be ingested again.",
        ),
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Read every stored octet against its checksum."""
    from dds_server.archive.upkeep import integrity

    with open_service(config) as service, progress("verifying", None) as advance:
        found = integrity.verify(service.store, advance)
        is_set_aside = set_aside and bool(found.faults) and not found.doubts_the_database
        if is_set_aside:
            integrity.set_aside(service.store, found.damaged)
    for fault in found.faults:
        warn(fault)
    if json:
        as_json({"segments": found.segments, "files": found.files, "faults": found.faults})
    else:
        line = f"{found.segments} segments and {found.files} auxiliary files checked, {len(found.faults)} faults"
        if set_aside:
            moved = len(found.damaged) if is_set_aside else 0
            line += f"; {moved} set aside"
        say(line)
    raise typer.Exit(1 if found.faults else 0)


@archive.command()
def compact(config: ConfigFile = None, json: Json = False) -> None:
    """Merge small segments now. A running server does this by itself."""
    from dds_server.archive.upkeep.compaction import compact
    from dds_server.service.upkeep.conditions import conditions

    with open_service(config) as service:
        merged, made = compact(service.store, least=2, reserve=service.config().settings.limits.min_free_space)
        fault = conditions(service).compaction_fault
    if json:
        as_json({"merged": merged, "made": made})
    else:
        say(f"Merged {merged} segments into {made}.")
    if fault:
        warn(f"Not all could be merged: {fault}")


@archive.command()
def pack(dry_run: DryRun = False, yes: Yes = False, config: ConfigFile = None, json: Json = False) -> None:
    """Compress all segments now, whatever their age. A running server does this after archive.pack_after."""
    from dds_server.archive.ingest.folding import fold
    from dds_server.archive.upkeep import compaction, packing

    with open_service(config) as service:
        reserve = service.config().settings.limits.min_free_space
        if not dry_run:
            confirm("Compress all segments?", yes)
            fold(service.store, service.config())
            compaction.compact(service.store, least=2, reserve=reserve)
        with progress("packing", None) as advance:
            done = packing.pack(service.store, LATEST, True, reserve, dry_run, advance)
    for fault in done.faults:
        warn(fault)
    if json:
        as_json(vars(done) | {"dry_run": dry_run})
    else:
        sizes = f" of {format_size(done.before)} into {format_size(done.after)}" if done.segments else ""
        say(f"{'Would pack' if dry_run else 'Packed'} {done.segments} segments{sizes}.")
    raise typer.Exit(PARTLY if done.faults else 0)


@archive.command()
def prune(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Apply the periods of [retention] now. A running server does this by itself."""
    from dds_server.service.upkeep.expiry import prune

    with open_service(config) as service:
        for warning in service.config().warnings:
            warn(f"Warning: {warning}")
        removed = prune(service, dry_run)
    if json:
        as_json(removed | {"dry_run": dry_run})
    else:
        say(
            f"{'Would remove' if dry_run else 'Removed'} {removed['telemetry']} packets,"
            f" {removed['commands']} commands, {removed['auxiliary']} auxiliary files,"
            f" {removed['responses']} responses, {removed['request_log']} log rows."
        )


@archive.command(context_settings=NEGATIVE_ARGUMENTS)
def redate(
    source: Annotated[
        str | None, typer.Argument(help="An APID, a list or a super-APID. Without one, all packets.")
    ] = None,
    dry_run: DryRun = False,
    force: Annotated[bool, typer.Option("--force", help="Go on even if the new times scatter.")] = False,
    yes: Yes = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Work out times, types and identifiers again, under today's profile and correlations. Doubles are merged."""
    from dds_server.archive.upkeep.redating import redate

    with open_service(config) as service:
        label = "all packets"
        streams = None
        if source and source != "*":
            chosen = source_argument(service.config(), source)
            if not chosen.streams:
                raise UsageError(f"{chosen.label} holds no packets, and only packets are dated by the profile")
            label = chosen.label
            streams = chosen.streams
        confirm(f"Redate {label} under today's profile?", yes or dry_run)
        with progress("redating", None) as advance:
            done = redate(service.store, service.config(), streams, dry_run, force, advance)
    for warning in done.warnings:
        warn(f"Warning: {warning}")
    if json:
        as_json(vars(done) | {"first": moment(done.first), "last": moment(done.last), "dry_run": dry_run})
    else:
        _tell_redating(done, dry_run)


def _tell_redating(done: "Redating", dry_run: bool) -> None:
    changes = {
        "a new time": done.new_times,
        "a new time quality": done.new_quality,
        "a new type or identifier": done.new_identifiers,
    }
    parts = [f"{count} {'would get' if dry_run else 'got'} {what}" for what, count in changes.items() if count]
    if done.merged:
        parts.append(f"{done.merged} doubles {'would be' if dry_run else 'were'} merged")
    if done.separated:
        parts.append(f"{done.separated} that had passed for duplicates are none")
    extent = f", from {moment(done.first)} to {moment(done.last)}" if done.records else ""
    say(f"{done.records} packets{extent}: {'; '.join(parts) or 'all are as they should be'}.")


@archive.command()
def rebuild(dry_run: DryRun = False, yes: Yes = False, config: ConfigFile = None, json: Json = False) -> None:
    """Make the archive's tables again from the data folder, when the database is lost or older than the folder."""
    from dds_server.service.backups.recovery import ONLY_IN_A_BACKUP, recover

    loaded = load_config(config)
    confirm(f"Make the archive's tables again from {loaded.data_dir}?", yes or dry_run)
    with progress("rebuilding", None) as advance:
        done, was_empty = recover(loaded, dry_run, advance)
    for line in (*done.faults, *done.warnings):
        warn(line)
    if json:
        as_json(vars(done) | {"only_in_a_backup": ONLY_IN_A_BACKUP, "dry_run": dry_run})
    else:
        say(
            f"{'Would restore' if dry_run else 'Restored'} {done.records} records in {done.segments} segments,"
            f" {done.commands} records of commands, {done.files} auxiliary files,"
            f" and the log of {done.ingests} ingests."
        )
        stay = "Schedules start from now." if was_empty else "These stay as the database has them."
        say(f"Only a backup can bring back: {'; '.join(ONLY_IN_A_BACKUP)}. {stay}")
    raise typer.Exit(PARTLY if done.faults else 0)
