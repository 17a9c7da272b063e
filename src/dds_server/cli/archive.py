"""`dds archive`: keeping the archive sound."""

from typing import Annotated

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
from dds_server.formats.times import format_time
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
        aside = f"; {len(found.damaged) if is_set_aside else 0} set aside" if set_aside else ""
        say(f"{found.segments} segments and {found.files} auxiliary files checked, {len(found.faults)} faults{aside}")
    raise typer.Exit(int(bool(found.faults)))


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
    from dds_server.formats.times import LATEST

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
        sizes = f" of {format_size(done.before)} into {format_size(done.after)}" * bool(done.segments)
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
        what = "{telemetry} packets, {commands} commands, {auxiliary} auxiliary files"
        what += ", {responses} responses, {request_log} log rows"
        say(f"{'Would remove' if dry_run else 'Removed'} {what.format(**removed)}.")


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
        chosen = source_argument(service.config(), source) if source and source != "*" else None
        if chosen and not chosen.streams:
            raise UsageError(f"{chosen.label} holds no packets, and only packets are dated by the profile")
        confirm(f"Redate {chosen.label if chosen else 'all packets'} under today's profile?", yes or dry_run)
        with progress("redating", None) as advance:
            done = redate(service.store, service.config(), chosen.streams if chosen else None, dry_run, force, advance)
    span = {
        name: None if time is None else format_time(time) for name, time in (("first", done.first), ("last", done.last))
    }
    for warning in done.warnings:
        warn(f"Warning: {warning}")
    if json:
        as_json(vars(done) | span | {"dry_run": dry_run})
        return
    changes = {
        "a new time": done.new_times,
        "a new time quality": done.new_quality,
        "a new type or identifier": done.new_identifiers,
    }
    parts = [f"{count} {'would get' if dry_run else 'got'} {what}" for what, count in changes.items() if count]
    parts += [f"{done.merged} doubles {'would be' if dry_run else 'were'} merged"] * bool(done.merged)
    parts += [f"{done.separated} that had passed for duplicates are none"] * bool(done.separated)
    extent = ", from {first} to {last}".format(**span) if done.records else ""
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
