"""Adding auxiliary files. Each content is stored once, under its SHA-256; every version is kept."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage.lists import auxiliary_content
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.config.sources import AUXILIARY
from dds_server.db.tables import auxiliary, troubles
from dds_server.errors import DdsError, FormatError
from dds_server.files import BLOCK, create, require_space, sync
from dds_server.formats.esa.auxname import AuxName, family, version_key
from dds_server.model.request import check_filename
from dds_server.model.source import Kind


@dataclass(frozen=True)
class Facts:
    """What the operator says of a file, over what its name says."""

    source: str | None = None
    valid_from: int | None = None
    valid_until: int | None = None
    release: str | None = None
    issue: str | None = None


def source_in_name(config: Config, name: str) -> str | None:
    """Return the profile's auxiliary source with which a file's name starts, if there is one."""
    source = AuxName.parse(name).source
    return source if source in config.profile.auxiliary else None


def add_file(store: Store, config: Config, file: Input, facts: Facts = Facts(), dry_run: bool = False) -> Report:
    """Store an auxiliary file as an ingest of its own. If it is refused, the report says why."""
    report = Report(file.name, "aux")
    try:
        _add(store, config, file, facts, report, dry_run)
    except DdsError as error:
        report.fault = str(error)
    return report


def _add(store: Store, config: Config, file: Input, facts: Facts, report: Report, dry_run: bool) -> None:
    name = Path(file.name).name
    check_filename(name)
    named = AuxName.parse(name)
    if not (facts.source or source_in_name(config, name)):
        raise FormatError(f"its name starts with no auxiliary source of {config.profile.name}; give --source")
    source = config.sources.resolve(AUXILIARY, facts.source or named.source or "")
    if source.kind != Kind.FILES:
        raise FormatError(f"{source.name} is not a source of files")
    valid_from = next(time for time in (facts.valid_from, named.valid_from, file.modified) if time is not None)
    if facts.valid_until is not None and facts.valid_until <= valid_from:
        raise FormatError("its validity ends before it starts")
    require_space(store.auxiliary_dir, file.size, config.settings.limits.min_free_space)
    with nullcontext() if dry_run else store.turn() as turn:
        digest, size = _copy(file, store.auxiliary_dir / turn.marker.name if turn else None)
        with store.database.read() as connection:
            versions = _versions(connection, source.name, name)
        stated = {key: value for key, value in vars(facts).items() if value is not None and key != "source"}
        stated |= {"name": name, "digest": digest}
        same = _same_version(versions, stated, has_issue=bool(facts.issue or named.issue))
        if versions and named.valid_from is None:  # else a window could find an old version and miss its successor
            valid_from = versions[-1].valid_from
        if same is None:
            report.stored = 1
        else:
            report.duplicates = 1
        first = facts.valid_from or valid_from
        report.saw(first, facts.valid_until or first)
        if turn is None:
            return
        report.arrival = turn.number
        release = facts.release or _latest_release(versions)
        values = {
            "source": source.name,
            "size": size,
            "created": file.modified,
            "arrival": turn.number,
            "valid_from": valid_from,
            "release": release,
            "issue": named.issue or _next_issue(versions, release),
        }
        (store.auxiliary_dir / turn.marker.name).replace(store.auxiliary_dir / digest)  # mends a damaged copy too
        sync(store.auxiliary_dir)
        with turn.publish() as connection:
            turn.log(connection, file.name, "aux", **report.columns(), same_as=same, fallback_time=file.modified)
            connection.execute(delete(troubles).where(troubles.c.subject == f"auxiliary/{digest}"))
            if report.stored:
                connection.execute(insert(auxiliary), values | stated)


def _versions(connection: Connection, source: str, name: str) -> list[Any]:
    """Return the rows of the stored versions of a file, in the order of their ingests."""
    column = auxiliary.c
    kin = family(name)
    start = re.match(r"[A-Z0-9_]*(?=_)", kin)  # the database sifts by what comes before any counter
    sifted = func.upper(column.name).startswith(start[0] if start else "", autoescape=True)
    query = select(auxiliary).where(column.source == source, sifted, ~column.retired).order_by(column.id)
    return [row for row in connection.execute(query) if family(row.name) == kin]


def _same_version(versions: list[Any], stated: dict[str, Any], has_issue: bool) -> int | None:
    """Return the ID of the stored version that has all that is stated of a file, its digest included."""
    # With no issue to go by, the order of ingests is the order of versions: going back to an old text is news.
    rivals = versions if has_issue else versions[-1:]
    for row in rivals:
        if stated.items() <= row._asdict().items():
            return int(row.id)
    return None


def _latest_release(versions: list[Any]) -> str:
    releases: list[str] = [row.release for row in versions]
    return max(dict.fromkeys(releases), key=version_key, default="1")


def _next_issue(versions: list[Any], release: str) -> str:
    issues = [int(row.issue) for row in versions if row.release == release and row.issue.isdecimal()]
    return str(max(issues, default=0) + 1)


def _copy(file: Input, path: Path | None) -> tuple[str, int]:
    """Copy a file to `path`, and return its digest and size. With no path it is only read."""
    hasher = hashlib.sha256()
    size = 0
    with file.open() as source, create(path) if path else nullcontext() as copy:
        while block := source.read(BLOCK):
            hasher.update(block)
            if copy:
                copy.write(block)
            size += len(block)
    if path:
        sync(path)
    return hasher.hexdigest(), size


def content(store: Store, name: str, digest: str) -> Iterator[bytes]:
    """Read an auxiliary file, and check it."""
    return auxiliary_content(store.auxiliary_dir, name, digest)
