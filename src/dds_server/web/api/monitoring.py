"""/healthz and /metrics. They need no login, so they name no account."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from operator import methodcaller
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeHistogramMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import func, select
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
    return JSONResponse(checks, 200 if set(checks.values()) == {"ok"} else 503)


class _Figures(Collector):
    """From the database, so that every node gives the same. Those of the request log fall as it expires."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        row, delay = requests.c, requests.c.finished_at - requests.c.submitted_at
        buckets = [func.count().filter(delay <= int(limit * SECOND)) for limit in _DELAYS]
        ingested = [func.count(), *(func.sum(ingests.c[name]) for name in ("stored", "duplicates", "rejected_bytes"))]
        with self._service.database.snapshot() as connection:
            states = dict(connection.execute(select(row.state, func.count()).group_by(row.state)).all())
            delivered = select(*buckets, func.count(), func.sum(delay), func.sum(row.size)).where(
                row.state == State.DELIVERED
            )
            *counts, waited, octets = (int(value or 0) for value in connection.execute(delivered).one())
            totals = connection.execute(select(*ingested)).one()
            stored = connection.scalar(select(func.sum(segments.c.size)).where(~segments.c.retired))
            today = sum(use_today(connection, self._service.clock()).values())
        outcomes = GaugeMetricFamily("dds_requests", "Requests in the log, by outcome or state.", labels=["outcome"])
        for state in State:
            outcomes.add_metric([state], states.get(state, 0))
        yield outcomes
        yield GaugeMetricFamily(
            "dds_queue_depth", "Requests outstanding.", sum(states.get(state, 0) for state in OUTSTANDING)
        )
        limits = list(zip([*map(str, _DELAYS), "+Inf"], counts, strict=True))
        yield GaugeHistogramMetricFamily(
            "dds_request_delay_seconds", "From submission to delivery.", limits, waited / SECOND
        )
        yield GaugeMetricFamily("dds_delivered_bytes", "Octets delivered for the requests in the log.", octets)
        yield GaugeMetricFamily("dds_quota_used_bytes", "Octets charged today.", today)
        yield GaugeMetricFamily("dds_archive_bytes", "Octets of records in the archive.", int(stored or 0))
        for name, total in zip(("files", "records", "duplicates", "rejected_bytes"), totals, strict=True):
            yield CounterMetricFamily(f"dds_ingest_{name}", f"Ingested: {name.replace('_', ' ')}.", int(total or 0))
        yield from self._conditions()
        yield from self._certificates()
        yield from self._backups()
        yield self._roles()
        for kind, rows in traffic.read(self._service.config()).items():
            yield from _of_traffic(kind[:-1], rows)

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


def _of_traffic(kind: str, rows: list[dict[str, Any]]) -> Iterator[Metric]:
    def filled(family: Any, value: Callable[[dict[str, Any]], float | None]) -> Iterator[Metric]:
        for row in rows:
            if (found := value(row)) is not None:
                family.add_metric([row["name"], row["node"] or ""], found)
        yield from [family] * bool(family.samples)

    gauges: dict[str, tuple[str, Callable[[dict[str, Any]], float | None]]] = {
        "up": (
            "1 if it listens, is connected or sends.",
            lambda row: row["state"] in ("listening", "connected", "sending"),
        ),
        "connections": ("TCP connections.", lambda row: row.get("connections")),
        "packets_per_second": ("Over the last 5 s.", lambda row: row["rate"]),
        "last_packet_timestamp_seconds": (
            "Its last packet.",
            lambda row: row["last_packet"] and row["last_packet"] / SECOND,
        ),
    }
    for name, (meaning, value) in gauges.items():
        yield from filled(GaugeMetricFamily(f"dds_{kind}_{name}", meaning, labels=[kind, "node"]), value)
    for key, (name, meaning) in _TRAFFIC_COUNTS.items():
        family = CounterMetricFamily(f"dds_{kind}_{name}", f"{meaning}, since it started.", labels=[kind, "node"])
        yield from filled(family, methodcaller("get", key))


@router.get("/metrics", response_class=Response)
def metrics(service: Core) -> Response:
    """For Prometheus."""
    registry = CollectorRegistry()
    registry.register(_Figures(service))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)
