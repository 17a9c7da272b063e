"""/healthz and /metrics. They need no login, so they name no account."""

import math
import os
import tempfile
from collections.abc import Iterator
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeHistogramMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import Connection, func, select
from sqlalchemy.exc import DBAPIError

from dds_server.config.certificates import WARN_AHEAD, certificates
from dds_server.db.tables import ingests, requests, segments
from dds_server.files import require_space
from dds_server.formats.times import SECOND
from dds_server.service.backups.record import backup_state
from dds_server.service.core import Service
from dds_server.service.queue.quota import use_today
from dds_server.service.queue.ticket import OUTSTANDING, State
from dds_server.service.upkeep import traffic
from dds_server.service.upkeep.conditions import conditions
from dds_server.service.upkeep.needs import missing_roles
from dds_server.service.upkeep.status import running_roles
from dds_server.web.identity import Core

router = APIRouter()

_DELAYS = (0.1, 0.25, 1, 5, 30, 120, 900, 7200)
"""The upper bounds, in seconds, of the histogram of delays."""


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", responses={503: {"description": "Something is wrong.", "content": {"application/json": {}}}})
def health(service: Core) -> Response:
    """200 if the database answers, the data folder takes a file, and all listeners and loops live; else 503."""
    checks = {"database": "ok", "data_dir": "ok"}
    try:
        with service.database.read() as connection:
            connection.scalar(select(func.max(requests.c.id)))
    except (DBAPIError, OSError):
        checks["database"] = "not available"
    try:
        require_space(service.store.segment_dir, 0, service.config().settings.limits.min_free_space)
        with tempfile.TemporaryFile(dir=service.store.segment_dir) as file:
            os.write(file.fileno(), b"healthz")
    except OSError as error:
        checks["data_dir"] = error.strerror or "not available"
    checks |= dict.fromkeys(service.parts.dead(), "dead")
    is_healthy = all(outcome == "ok" for outcome in checks.values())
    return JSONResponse(checks, 200 if is_healthy else 503)


def _of_states(connection: Connection) -> Iterator[Metric]:
    state_column = requests.c.state
    counts = dict(connection.execute(select(state_column, func.count()).group_by(state_column)).all())
    outcomes = GaugeMetricFamily("dds_requests", "Requests in the log, by outcome or state.", labels=["outcome"])
    for state in State:
        outcomes.add_metric([state], counts.get(state, 0))
    yield outcomes
    outstanding = sum(counts.get(state, 0) for state in OUTSTANDING)
    yield GaugeMetricFamily("dds_queue_depth", "Requests outstanding.", outstanding)


def _of_deliveries(connection: Connection) -> Iterator[Metric]:
    delay = requests.c.finished_at - requests.c.submitted_at
    within_bounds = [func.count().filter(delay <= int(bound * SECOND)) for bound in _DELAYS]
    query = select(*within_bounds, func.count(), func.sum(delay), func.sum(requests.c.size))
    row = connection.execute(query.where(requests.c.state == State.DELIVERED)).one()
    *counts, waited, octets = (int(value or 0) for value in row)
    bounds = [*map(str, _DELAYS), "+Inf"]
    buckets = list(zip(bounds, counts, strict=True))
    seconds = waited / SECOND
    yield GaugeHistogramMetricFamily("dds_request_delay_seconds", "From submission to delivery.", buckets, seconds)
    yield GaugeMetricFamily("dds_delivered_bytes", "Octets delivered for the requests in the log.", octets)


def _of_quota(connection: Connection, now: int) -> Iterator[Metric]:
    charged = sum(use_today(connection, now).values())
    yield GaugeMetricFamily("dds_quota_used_bytes", "Octets charged today.", charged)


def _of_archive(connection: Connection) -> Iterator[Metric]:
    stored = connection.scalar(select(func.sum(segments.c.size)).where(~segments.c.retired))
    yield GaugeMetricFamily("dds_archive_bytes", "Octets of records in the archive.", int(stored or 0))
    sums = {
        "files": func.count(),
        "records": func.sum(ingests.c.stored),
        "duplicates": func.sum(ingests.c.duplicates),
        "rejected_bytes": func.sum(ingests.c.rejected_bytes),
    }
    totals = connection.execute(select(*sums.values())).one()
    for name, total in zip(sums, totals, strict=True):
        yield CounterMetricFamily(f"dds_ingest_{name}", f"Ingested: {name.replace('_', ' ')}.", int(total or 0))


class _Figures(Collector):
    """Collects the metrics. Counts come from the database, so that every node gives the same.

    Those of the request log fall as it expires.
    """

    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        with self._service.database.snapshot() as connection:
            of_database = [
                *_of_states(connection),
                *_of_deliveries(connection),
                *_of_quota(connection, self._service.clock()),
                *_of_archive(connection),
            ]
        yield from of_database
        yield from self._conditions()
        yield from self._certificates()
        yield from self._backups()
        yield self._roles()
        for kind, rows in traffic.read(self._service.config()).items():
            families = _of_traffic(kind.removesuffix("s"), rows)
            yield from (family for family in families if family.samples)

    def _certificates(self) -> Iterator[Metric]:
        found = certificates(self._service.config(), self._service.clock())
        ends = GaugeMetricFamily("dds_certificate_expiry_timestamp_seconds", "When it expires.", labels=["listener"])
        due = GaugeMetricFamily("dds_certificate_expiring", "1 if it has under 14 days left.", labels=["listener"])
        bad = GaugeMetricFamily("dds_certificate_unusable", "1 if it has expired or is faulty.", labels=["listener"])
        for one in found:
            bad.add_metric([one.listener], bool(one.fault))
            if one.expires is not None:
                ends.add_metric([one.listener], one.expires / SECOND)
                due.add_metric([one.listener], one.expires - self._service.clock() <= WARN_AHEAD)
        yield from (family for family in (ends, due, bad) if family.samples)

    def _backups(self) -> Iterator[Metric]:
        state = backup_state(self._service)
        age = math.inf if state.age_seconds is None else state.age_seconds
        is_failing = bool(state.fault) or state.is_late
        yield GaugeMetricFamily("dds_backup_age_seconds", "Of the last whole backup; +Inf if none is known.", age)
        yield GaugeMetricFamily("dds_backup_failing", "1 if the last one had a fault, or one is overdue.", is_failing)

    def _roles(self) -> Metric:
        lacking = missing_roles(self._service.config().settings, running_roles(self._service))
        return GaugeMetricFamily("dds_missing_roles", "Roles that are needed, and that no node has.", len(lacking))

    def _conditions(self) -> Iterator[Metric]:
        found = conditions(self._service)
        for name, meaning, value in (
            ("damaged_files", "Segments and other stored files that are known to be damaged.", len(found.damaged)),
            ("losses", "Losses of stored data that the operator has not yet accepted.", len(found.lost)),
            ("unlisted_segments", "1 if the data folder has segments that the database lacks.", bool(found.unlisted)),
            ("compaction_failing", "1 if the last compaction failed.", found.compaction_fault is not None),
            ("disk_free_bytes", "Free octets on the disk of the data folder.", found.free_bytes),
            ("disk_low", "1 if the disk is near limits.min_free_space.", found.disk_low),
            ("inbox_failed_files", "Files in the inbox's folder of failures.", found.inbox_failed),
            ("quarantine_files", "Files in quarantine.", found.quarantine_files),
            ("quarantine_bytes", "Octets in quarantine.", found.quarantine_bytes),
            ("leap_seconds_expired", "1 if the leap-second list has expired.", found.leap_seconds_expired is not None),
            ("undated_packets", "Stored packets that no epoch or correlation could date.", found.undated),
            ("redating_due", "1 if another profile than today's dated some ingests.", found.to_redate is not None),
            ("time_assumed", "1 if the profile's time code is a guess that nobody has confirmed.", found.time_assumed),
        ):
            yield GaugeMetricFamily(f"dds_{name}", meaning, value)


_TRAFFIC_COUNTS = {
    "packets": ("packets", "Packets"),
    "octets": ("bytes", "Octets"),
    "rejected_bytes": ("rejected_bytes", "Octets that were no good packet"),
    "lost_frames": ("lost_frames", "Transfer frames that the counts show to be lost"),
    "dropped_packets": ("dropped_packets", "Packets that were begun and are not stored"),
    "kernel_drops": ("kernel_drops", "Datagrams that the kernel dropped"),
    "refused": ("refused", "Connections and datagrams that were refused"),
    "unsent": ("unsent_packets", "Packets that could not be sent"),
    "too_slow": ("slow_readers", "Readers that were disconnected for being slow"),
}
"""By its key in a row of traffic, each counter's name and meaning."""
_TRAFFIC_GAUGES = {
    "up": "1 if it listens, is connected or sends.",
    "connections": "TCP connections.",
    "packets_per_second": "Over the last 5 s.",
    "last_packet_timestamp_seconds": "Its last packet.",
}


def _gauge_values(row: dict[str, Any]) -> dict[str, float | None]:
    """Read each of `_TRAFFIC_GAUGES` from a row of traffic. None stands for no sample."""
    last_packet = row["last_packet"]
    return {
        "up": row["state"] in ("listening", "connected", "sending"),
        "connections": row.get("connections"),
        "packets_per_second": row["rate"],
        "last_packet_timestamp_seconds": None if last_packet is None else last_packet / SECOND,
    }


def _labels(row: dict[str, Any]) -> list[str]:
    return [row["name"], row["node"] or ""]


def _of_traffic(kind: str, rows: list[dict[str, Any]]) -> Iterator[Metric]:
    """Give the metrics of the links or of the feeds. Some may have no samples."""
    for name, meaning in _TRAFFIC_GAUGES.items():
        gauge = GaugeMetricFamily(f"dds_{kind}_{name}", meaning, labels=[kind, "node"])
        for row in rows:
            value = _gauge_values(row)[name]
            if value is not None:
                gauge.add_metric(_labels(row), value)
        yield gauge
    for key, (name, meaning) in _TRAFFIC_COUNTS.items():
        counter = CounterMetricFamily(f"dds_{kind}_{name}", f"{meaning}, since it started.", labels=[kind, "node"])
        for row in rows:
            if row.get(key) is not None:
                counter.add_metric(_labels(row), row[key])
        yield counter


@router.get("/metrics", response_class=Response)
def metrics(service: Core) -> Response:
    """For Prometheus."""
    registry = CollectorRegistry()
    registry.register(_Figures(service))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)
