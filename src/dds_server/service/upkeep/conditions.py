"""What can be wrong with an archive and its disk, in figures for /metrics and in words for people."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import func, select, text

from dds_server.archive.ingest.dating.layouts import dated_alike_but_for_the_pic, dated_under_another
from dds_server.archive.ingest.dating.plausibility import CONFIRM_THE_GUESS, with_assumed_time
from dds_server.archive.ingest.quarantine import quarantine_use
from dds_server.archive.storage import troubles
from dds_server.archive.storage.journal import missing_journals
from dds_server.archive.storage.losses import current_losses, missing_journal
from dds_server.archive.upkeep.integrity import LEDGER_BEHIND
from dds_server.config.loading import Config
from dds_server.config.profile import Packets
from dds_server.db.tables import segments
from dds_server.formats.text import format_numbers, format_size
from dds_server.formats.times import format_time
from dds_server.service.core import Service

REASON = ".reason.txt"
"""Ends the name of the note beside a file in the inbox's `failed`."""

_NAMED = 5
"""How many damaged files, and how many losses, are named."""
_WIDEST_MARGIN = 1_000_000_000
"""A disk is low within a margin of its reserve: 1% of the disk up to these octets, but at least the reserve."""
_HAS_UNDATED = text("undated > 0")  # as its index has it, so that the index is used


@dataclass(frozen=True)
class Conditions:
    """What is wrong with an archive and its disk at one moment."""

    damaged: list[str]
    compaction_fault: str | None
    unlisted: str | None
    free_bytes: int
    disk_low: bool
    inbox_failed: int
    quarantine_files: int
    quarantine_bytes: int
    quarantine_full: bool
    leap_seconds_expired: str | None
    """When the list ran out, if it has and the profile uses it."""
    to_redate: str | None
    """The ingests that another profile dated."""
    undated: int
    """How many stored packets nothing could date."""
    lost: list[str]
    time_assumed: bool = False
    """Whether the profile has a time code that is still marked as a guess."""
    lacks_only_identifiers: bool = False
    """Whether all that the ingests `to_redate` lack is the identifiers of the MIB."""


def _leap_expiry(layout: Packets, now: int) -> str | None:
    """Say when the list of leap seconds ran out, if it has and the profile uses it."""
    matters = layout.time.scale != "utc" or "leap_seconds" in layout.model_fields_set
    expires = layout.leaps.expires
    if matters and expires is not None and expires < now:
        return format_time(expires)
    return None


def conditions(service: Service) -> Conditions:
    """Look at the archive and its disk."""
    config = service.config()
    limits = config.settings.limits
    layout = config.profile.packets
    with service.database.read() as connection:
        damaged = troubles.current(connection, troubles.DAMAGE)
        compaction = troubles.current(connection, troubles.COMPACTION)
        damaged |= troubles.current(connection, troubles.JOURNALS)
        unlisted = troubles.current(connection, troubles.UNLISTED)
        lost = current_losses(connection)
        lost += [missing_journal(path.name) for path in missing_journals(service.store.journal_dir)]
        to_redate = dated_under_another(connection, layout)
        lacks_only_identifiers = bool(to_redate) and to_redate == dated_alike_but_for_the_pic(connection, layout)
        undated = connection.scalar(select(func.sum(segments.c.undated)).where(_HAS_UNDATED, ~segments.c.retired))
    disk = shutil.disk_usage(service.data_dir)
    warning_margin = max(limits.min_free_space, min(disk.total // 100, _WIDEST_MARGIN))
    files, octets = quarantine_use(service.store.quarantine_dir)
    damage = list(damaged.values())
    if service.store.is_ledger_behind:
        damage.append(LEDGER_BEHIND)
    return Conditions(
        damaged=damage,
        compaction_fault=compaction.get(""),
        unlisted=unlisted.get(""),
        free_bytes=disk.free,
        disk_low=disk.free < limits.min_free_space + warning_margin,
        inbox_failed=sum(not path.name.endswith(REASON) for path in config.inbox_dir.glob("failed/*")),
        quarantine_files=files,
        quarantine_bytes=octets,
        quarantine_full=octets >= limits.quarantine_size and bool(files),
        leap_seconds_expired=_leap_expiry(layout, service.clock()),
        to_redate=format_numbers(to_redate) or None,
        undated=int(undated or 0),
        lost=[loss.detail for loss in lost],
        time_assumed=bool(with_assumed_time(layout)),
        lacks_only_identifiers=lacks_only_identifiers,
    )


def in_words(found: Conditions, service: Service) -> list[str]:
    """Say what needs the operator's attention, a line for each condition."""
    config = service.config()
    lines = _of_the_files(found)
    lines += _of_the_folders(found, config, service.store.quarantine_dir)
    lines += _of_the_times(found)
    return lines + [f"Warning: {warning}." for warning in config.warnings]


def _of_the_files(found: Conditions) -> list[str]:
    lines = [f"Damage: {fault}. Run `dds archive verify`." for fault in found.damaged[:_NAMED]]
    if len(found.damaged) > _NAMED:
        lines.append(f"{len(found.damaged) - _NAMED} more files are damaged.")
    lines += [f"Lost: {detail}." for detail in found.lost[:_NAMED]]
    if found.lost:
        lines.append("The archive is not whole. `dds archive verify` names all losses, and --set-aside accepts them.")
    if found.unlisted:
        lines.append(f"Data is not being served: {found.unlisted}. `dds archive rebuild` takes them in.")
    if found.compaction_fault:
        lines.append(f"Compaction is failing: {found.compaction_fault}.")
    return lines


def _of_the_folders(found: Conditions, config: Config, quarantine_dir: Path) -> list[str]:
    lines = []
    if found.disk_low:
        reserve = format_size(config.settings.limits.min_free_space)
        lines.append(f"The disk is low: {format_size(found.free_bytes)} are free, and ingests stop at {reserve}.")
    if found.inbox_failed:
        lines.append(
            f"Failed inbox files: {found.inbox_failed}, each with its reason, in {config.inbox_dir / 'failed'}."
        )
    if found.quarantine_files:
        size = format_size(found.quarantine_bytes)
        line = f"Quarantine holds {size} in {quarantine_dir}; delete what you have looked at."
        if found.quarantine_full:
            line += " It is full, and takes no more."
        lines.append(line)
    return lines


def _of_the_times(found: Conditions) -> list[str]:
    lines = []
    if found.leap_seconds_expired:
        lines.append(
            f"The leap-second list expired at {found.leap_seconds_expired}; name a newer one as packets.leap_seconds."
        )
    if found.lacks_only_identifiers:
        lines.append(
            f"The index of ingest {found.to_redate} lacks the MIB's identifiers. Answers are right, but filters on"
            " types and identifiers are slower until you run `dds archive redate` once."
        )
    elif found.to_redate:
        lines.append(f"Another profile dated ingest {found.to_redate}; `dds archive redate` applies today's.")
    if found.time_assumed:
        lines.append(f"Packet times are assumed: {CONFIRM_THE_GUESS}.")
    if found.undated:
        lines.append(
            f"{found.undated} packets could not be dated, and are stored under their time of reception. Add an epoch or"
            " a time correlation that covers them, and run `dds archive redate`."
        )
    return lines
