"""Building the volumes of one period: all of them, or nothing."""

import json
import secrets
import shutil
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from sqlalchemy import insert, select

from dds_server.archive.query import auxiliary, retrieval, summing
from dds_server.archive.query.question import Query, Scratch, scratch_files
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.db.tables import volumes
from dds_server.dialects import layout
from dds_server.dialects.volume import Volume
from dds_server.errors import DdsError
from dds_server.files import make_folder, require_space, sync
from dds_server.formats.text import format_size
from dds_server.formats.times import LATEST, SECOND, format_time
from dds_server.media import image
from dds_server.media.contents import Contents, Item
from dds_server.model.filters import window
from dds_server.model.result import Entry, Payload
from dds_server.model.source import MAIN_TIME, Kind, Source

MAX_VOLUMES = 4


@dataclass(frozen=True)
class Order:
    """The period to put on volumes, and where and how to write them."""

    since: int
    before: int
    out: Path
    capacity: int
    """Octets of data on one volume; descriptions and the file system come on top."""
    as_folder: bool = False


def _sources(view: Snapshot, config: Config) -> list[Source]:
    """List the sources that go on media. Super-APIDs are left out, since they would repeat their members' records."""
    streams = sorted({*view.streams(), *config.profile.apids}) if config.sources.has_apids else []
    named = (source for source in config.sources.named if not source.group and source.on_media)
    return [*dict.fromkeys(filter(None, map(config.sources.of_stream, streams))), *named]


def _query(source: Source, since: int, before: int) -> Query:
    return Query(source, window(since, before, MAIN_TIME[source.kind]))


def _splits(view: Snapshot, sources: Sequence[Source], order: Order) -> list[int]:
    """Find the instants, in whole seconds, at which all streams pass to the next volume.

    The period's two ends are among them.
    """
    held = [source for source in sources if summing.entries(view, _query(source, order.since, order.before))]

    def overflows(since: int, before: int) -> bool:
        sizes = [entry.size for source in held for entry in summing.entries(view, _query(source, since, before))]
        return sum(sizes) > order.capacity or max(sizes, default=0) > image.MAX_FILE

    instants = [order.since]
    while overflows(instants[-1], order.before):
        ends = range(instants[-1] + SECOND, order.before, SECOND)
        fitting = bisect_left(ends, True, key=lambda end: overflows(instants[-1], end))
        full_at = ends[fitting - 1] if fitting else instants[-1]
        if not fitting or len(instants) == MAX_VOLUMES:
            raise DdsError(
                f"the period does not fit {MAX_VOLUMES} volumes of {format_size(order.capacity)}: they are full at"
                f" {format_time(full_at)}; raise the capacity or shorten the period"
            )
        instants.append(full_at)
    return [*instants, order.before]


def _items(view: Snapshot, config: Config, query: Query, scratch: Scratch, issued_at: int | None) -> Iterator[Item]:
    """Yield a source's data files.

    One has changed if it holds anything of an ingest after `issued_at`, the ingest number of the last issue, wherever
    the splits now fall.
    """
    if not summing.entries(view, query):
        yield Item(Entry(query.source, 0, 0), Payload.of(b""))
    elif query.source.kind == Kind.FILES:
        for row in auxiliary.chosen(view, query):
            changed = issued_at is not None and row.arrival > issued_at
            yield Item(auxiliary.entry_of(query, row), auxiliary.payload_of(view, row), changed)
    else:
        result = retrieval.result(view, query, config, scratch, with_notes=False)
        changed = issued_at is not None and bool(summing.entries(view, replace(query, arrivals=(issued_at, LATEST))))
        yield Item(result.entries[0], result.payload, changed)


def _volume_of(row: Any) -> Volume:
    return Volume(**{field.name: getattr(row, field.name) for field in fields(Volume)})


def _next_version(last: Any) -> str:
    """Return the letter that follows that of the period's last issue, if it has had one."""
    if not last:
        return "A"
    if last.version == "Z":
        raise DdsError("the period has reached version Z, the last that its names can show")
    return chr(ord(last.version) + 1)


def _free_paths(order: Order, labels: Sequence[str]) -> list[Path]:
    """Return where the volumes go. Raises DdsError if something is there."""
    suffix = "" if order.as_folder else ".iso"
    paths = [order.out / (label + suffix) for label in labels]
    for path in paths:
        if path.exists():
            raise DdsError(f"{path} exists, but this archive did not build it; move it away")
    return paths


def build(store: Store, config: Config, order: Order, reissue: bool = True) -> list[tuple[Volume, Path]]:
    """Build a period's volumes, and return each with its path.

    A period that was built before gets the next version letter; or, without `reissue`, is left alone.
    """
    names = layout(config.profile.dialect)
    reserve = config.settings.limits.min_free_space
    with (
        store.database.lock("media") as transaction,
        up_to_date(store, config) as view,
        scratch_files(store.data_dir, reserve) as scratch,
    ):
        with store.database.read() as connection:
            issued = connection.execute(select(volumes)).all()
        last = max((row for row in issued if row.period == order.since), key=lambda row: row.version, default=None)
        if last and not reissue:
            return []
        version = _next_version(last)
        earlier_digests = json.loads(last.digests) if last else None
        issued_at = last.arrival if last else None
        sources = _sources(view, config)
        now = store.clock()
        spans = list(pairwise(_splits(view, sources, order)))
        new = [Volume(order.since, version, number, len(spans), *span) for number, span in enumerate(spans, 1)]
        paths = _free_paths(order, [names.label(volume) for volume in new])
        work = make_folder(order.out / f".{secrets.token_hex(8)}.TMP")
        rows = []
        try:
            for volume, path in zip(new, paths, strict=True):
                items: list[Item] = []
                for source in sources:
                    items += _items(view, config, _query(source, volume.since, volume.before), scratch, issued_at)
                contents = Contents(config.profile, names, volume, earlier_digests)
                contents.fill(items, [*map(_volume_of, issued), *new], now)
                require_space(work, sum(payload.size for payload in contents.files.values()), reserve)
                if order.as_folder:
                    image.write_folder(work / path.name, contents.files)
                else:
                    image.write_iso(work / path.name, contents.files, names.label(volume), names.LONG_NAMES)
                rows.append(
                    vars(volume) | {"built_at": now, "arrival": view.arrival, "digests": json.dumps(contents.digests)}
                )
            with transaction() as connection:
                connection.execute(insert(volumes), rows)
                for path in paths:
                    (work / path.name).rename(path)
                sync(order.out)
        finally:
            shutil.rmtree(work)
    return list(zip(new, paths, strict=True))
