"""Undoing and redating, links' journals, packing, troubles, and indexes for large archives."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from dds_server.db.backfills import BACKFILLS

revision = "0002"
down_revision = "0001"

_ADDED: dict[str, dict[str, Any]] = {
    "ingests": dict.fromkeys(
        ["fallback_time", "first_time", "last_time", "undone_at", "same_as", "epoch"], sa.BigInteger
    )
    | dict.fromkeys(["contact", "journal_end", "journal_count"], sa.BigInteger)
    | dict.fromkeys(["clock_layout", "layout", "report", "saved", "open_groups", "journal"], sa.Text)
    | dict.fromkeys(["repeats_noted", "reception_stated"], sa.Boolean),
    "segments": {"packed": sa.Boolean},
    "requests": {"seen_arrival": sa.BigInteger},
    "schedules": {"leaps": sa.Text, "furthest": sa.BigInteger},
}
_INDEXES = {
    "ingests": ["clock_layout", "layout", "contact", "journal"],
    "repeats": ["arrival"],
    "statements": ["digest", "arrival"],
}


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _index_for_size() -> None:
    reaches = 600_000_000, 10_000_000_000, 200_000_000_000, 5_000_000_000_000
    cases = " ".join(f"WHEN last_time - first_time <= {reach} THEN {reach}" for reach in reaches)
    covered = ["last_time", "first_time", "count", "size", "last_arrival", "retired"]
    op.create_index(
        "ix_segments_extent", "segments", ["stream", sa.text(f"(CASE {cases} ELSE {1 << 60} END)"), *covered]
    )
    retired = {"sqlite_where": sa.text("retired = 1"), "postgresql_where": sa.text("retired")}
    op.create_index("ix_segments_retired", "segments", ["retired"], **retired)  # type: ignore[arg-type]
    for table, names in (
        ("segments", ["packed", "last_arrival"]),
        ("segments", ["size"]),
        ("requests", ["account", "state"]),
        ("turns", ["turn"]),
    ):
        op.create_index(op.f(f"ix_{table}_{'_'.join(names)}"), table, names)


def upgrade() -> None:
    for table, columns in _ADDED.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    op.create_table(
        "repeats",
        *_required(sa.Text, "path"),
        *_required(sa.BigInteger, "arrival", "count", "first_holder", "last_holder"),
        *_required(sa.Boolean, "retired"),
        sa.PrimaryKeyConstraint("path", name=op.f("pk_repeats")),
    )
    op.create_table(
        "statements",
        sa.Column("id", sa.BigInteger(), autoincrement=False, nullable=False),
        *_required(sa.Text, "digest", "name", "description", "sequence", "stages", "parameters"),
        *_required(sa.BigInteger, "uplink", "execution", "arrival"),
        *_required(sa.LargeBinary, "packet"),
        *_required(sa.Boolean, "execution_stated"),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_statements")),
    )
    op.create_table(
        "troubles",
        *_required(sa.Text, "kind", "subject", "detail"),
        *_required(sa.BigInteger, "since"),
        sa.PrimaryKeyConstraint("kind", "subject", name=op.f("pk_troubles")),
    )
    for table, names in _INDEXES.items():
        for name in names:
            op.create_index(op.f(f"ix_{table}_{name}"), table, [name])
    _index_for_size()
    for statement in BACKFILLS[revision]:
        op.execute(statement)
