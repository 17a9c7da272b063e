"""Every table. Times are integer microseconds since 1970, which no engine reinterprets."""

from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, LargeBinary, MetaData, Table, Text, text

REVISION = "0003"
"""The newest migration. Knowing it here saves each command the import of Alembic."""

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "pk": "pk_%(table_name)s",
    }
)


def _serial() -> Column[int]:
    """Make a column `id` that numbers the rows. SQLite does that only for the type INTEGER."""
    return Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


# It has one row. The ledger has the same identity and number of changes. `revisions` counts only the changes to what
# earlier ingests stored, such as undoing and redating. `rewrites` counts those of them that replace or remove files,
# other than by retention. `expired_to` is the last ingest whose packets retention has removed.
archive = Table(
    "archive",
    metadata,
    *_required(BigInteger, "changes", "revisions", "rewrites", "expired_to"),
    Column("identity", Text),
)

ingests = Table(
    "ingests",
    metadata,
    Column("arrival", BigInteger, primary_key=True, autoincrement=False),
    *_required(BigInteger, "at", "stored", "duplicates", "rejected_bytes"),
    *_required(Text, "name", "format"),
    *_optional(Text, "fault", "quarantine"),
    # Known again by its digest: a command history, and a file with no time of its own, which gets the same time.
    Column("digest", Text, index=True),
    Column("assumed_time", BigInteger),
    # What would date it if none of its packets had a time: --received, else the file's own time.
    *_optional(BigInteger, "fallback_time", "first_time", "last_time", "undone_at"),
    # When its clock read zero, if --epoch said so; and the groups of segments that it ended in, as JSON.
    Column("epoch", BigInteger),
    Column("open_groups", Text),
    # Of an auxiliary file that was there already: the row that has it.
    Column("same_as", BigInteger),
    # Fingerprints of the profile that dated its packets, by APID: of the part that gives their time, and of all of it.
    Column("clock_layout", Text, index=True),
    Column("layout", Text, index=True),
    # Whether what it shared with earlier ingests is on record, and whether it said when its packets were received.
    *_optional(Boolean, "repeats_noted", "reception_stated"),
    *_optional(Text, "report", "saved"),
    # The whole second at which its contact began. No two contacts have the same; a link's has many ingests.
    Column("contact", BigInteger, index=True),
    # Of a link: its journal, and how far that is folded with this ingest, in octets and in packets.
    Column("journal", Text, index=True),
    *_optional(BigInteger, "journal_end", "journal_count"),
    # Of a link: where dating and the search for duplicates stood at the end of this fold, as JSON.
    Column("link_state", Text),
    # Of commands: the profile's tolerance, under which they were matched with earlier ones.
    Column("tolerance", BigInteger),
)

REACHES = (600_000_000, 10_000_000_000, 200_000_000_000, 5_000_000_000_000, 1 << 60)
"""Bounds on a segment's span: about ten minutes, three hours, two days, two months, and any."""
_CASES = " ".join(f"WHEN last_time - first_time <= {reach} THEN {reach}" for reach in REACHES[:-1])
REACH = f"(CASE {_CASES} ELSE {REACHES[-1]} END)"
"""SQL for the least of REACHES that a segment's span does not pass."""

segments = Table(
    "segments",
    metadata,
    Column("path", Text, primary_key=True),
    *_required(BigInteger, "stream", "count", "size", "checksum"),
    *_required(BigInteger, "first_time", "last_time", "first_clock", "last_clock"),
    *_required(BigInteger, "first_received", "last_received", "first_arrival", "last_arrival"),
    *_optional(BigInteger, "first_count", "last_count"),
    Column("retired", Boolean, nullable=False, default=False),
    Index(None, "stream", "last_time"),
    Column("packed", Boolean),
    Index(None, "stream", "last_clock"),
    Index(
        "ix_segments_extent",
        "stream",
        text(REACH),
        "last_time",
        "first_time",
        "count",
        "size",
        "last_arrival",
        "retired",
    ),
    Index(None, "packed", "last_arrival"),
    Index(None, "size"),
    Column("undated", BigInteger),
    # The migrations make these two partial on PostgreSQL too. To say so here would load its dialect in every command.
    Index("ix_segments_undated", "undated", sqlite_where=text("undated > 0")),
    Index("ix_segments_retired", "retired", sqlite_where=text("retired = 1")),
)

repeats = Table(
    "repeats",
    metadata,
    Column("path", Text, primary_key=True),
    # The holders are the ingests that brought these records first.
    *_required(BigInteger, "arrival", "count", "first_holder", "last_holder"),
    Column("retired", Boolean, nullable=False, default=False),
    Index(None, "arrival"),
)

commands = Table(
    "commands",
    metadata,
    _serial(),
    *_required(Text, "digest", "name", "description", "sequence", "stages", "parameters"),
    *_required(BigInteger, "uplink", "execution", "arrival"),
    Column("packet", LargeBinary, nullable=False),
    Index(None, "digest", "uplink"),
    Index(None, "execution", "id"),
    Index(None, "uplink", "id"),
    sqlite_autoincrement=True,
)

# Each command as one ingest stated it. A row of `commands` is what its statements add up to, and has the first's ID.
statements = Table(
    "statements",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    *_required(Text, "digest", "name", "description", "sequence", "stages", "parameters"),
    *_required(BigInteger, "uplink", "execution", "arrival"),
    Column("packet", LargeBinary, nullable=False),
    Column("execution_stated", Boolean, nullable=False),
    Index(None, "digest"),
    Index(None, "arrival"),
)

# The files in the data folder that have a copy of each ingest's statements.
command_files = Table(
    "command_files",
    metadata,
    Column("path", Text, primary_key=True),
    *_required(BigInteger, "arrival", "count"),
    Column("retired", Boolean, nullable=False, default=False),
)

losses = Table(
    "losses",
    metadata,
    Column("subject", Text, primary_key=True),
    *_required(Text, "detail"),
    Column("source", Text),
    *_optional(BigInteger, "first_time", "last_time"),
)

auxiliary = Table(
    "auxiliary",
    metadata,
    _serial(),
    *_required(Text, "source", "name", "release", "issue", "digest"),
    *_required(BigInteger, "size", "valid_from", "created", "arrival"),
    Column("valid_until", BigInteger),
    Column("retired", Boolean, nullable=False, default=False),
    Index(None, "source"),
    sqlite_autoincrement=True,
)

requests = Table(
    "requests",
    metadata,
    _serial(),
    *_required(Text, "origin", "request", "state", "lane", "place"),
    *_required(BigInteger, "submitted_at", "due_at", "deadline", "attempts", "failures"),
    *_optional(Text, "account", "reason", "detail", "notes", "files", "schedule", "receipt"),
    *_optional(BigInteger, "started_at", "finished_at", "lease_until", "size", "count", "receipt_due"),
    # What makes a submission happen once: the drop-box file's key, or the schedule and its nominal time.
    # Of polls, it is the question that they share.
    Column("once", Text, unique=True),
    # The last ingest that its answer could see.
    Column("seen_arrival", BigInteger),
    # Of an answer about parameters: the APIDs that it may tell of, as "1-3,7". A grant decides what a pattern matches.
    Column("apids", Text),
    # Of a question that is asked again and again: how many askings the entry stands for.
    Column("polls", BigInteger),
    # The notes as a download's header has them.
    Column("brief_notes", Text),
    Index(None, "state", "due_at"),
    Index(None, "account", "id"),
    Index(None, "account", "state"),
    Index(None, "schedule", "id"),
    sqlite_autoincrement=True,
)

attempts = Table(
    "attempts",
    metadata,
    Column("request", BigInteger, primary_key=True, autoincrement=False),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    *_required(BigInteger, "started_at"),
    *_required(Text, "worker"),
    Column("finished_at", BigInteger),
    Column("fault", Text),
)

charges = Table(
    "charges",
    metadata,
    Column("request", BigInteger, primary_key=True, autoincrement=False),
    *_required(Text, "account"),
    *_required(BigInteger, "day", "size"),
    Index(None, "day", "account", "size", "request"),  # all that a day's sum reads
)

turns = Table(
    "turns",
    metadata,
    Column("account", Text, primary_key=True),
    *_required(BigInteger, "turn"),
    Index(None, "turn"),
)

schedules = Table(
    "schedules",
    metadata,
    Column("name", Text, primary_key=True),
    *_required(Text, "timing"),
    *_required(BigInteger, "fired_until", "arrival", "skipped"),
    *_optional(BigInteger, "last_run", "pending_request", "pending_arrival"),
    Column("fault", Text),
    # The latest spans of time that it had to catch up on, and the furthest that it has ever fired.
    Column("leaps", Text),
    Column("furthest", BigInteger),
    Column("window_end", BigInteger),  # of the last "since-last" window
)

tokens = Table(
    "tokens",
    metadata,
    _serial(),
    Column("digest", Text, nullable=False, unique=True),
    *_required(Text, "account", "kind", "label", "credential"),
    *_required(BigInteger, "created_at"),
    Column("expires_at", BigInteger),
    sqlite_autoincrement=True,
)

volumes = Table(
    "volumes",
    metadata,
    Column("period", BigInteger, primary_key=True, autoincrement=False),
    Column("version", Text, primary_key=True),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    *_required(BigInteger, "total", "since", "before", "built_at", "arrival"),
    *_required(Text, "digests"),
)

# How the last backup to each place went. Those that are made by hand elsewhere share the place "".
backups = Table(
    "backups",
    metadata,
    Column("place", Text, primary_key=True),
    *_required(BigInteger, "tried_at"),
    *_optional(BigInteger, "whole_at", "retry_at"),
    *_optional(Text, "whole", "fault"),
)

troubles = Table(
    "troubles",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("subject", Text, primary_key=True),
    *_required(Text, "detail"),
    *_required(BigInteger, "since"),
)

nodes = Table(
    "nodes",
    metadata,
    Column("name", Text, primary_key=True),
    *_required(Text, "roles", "faults"),
    *_required(BigInteger, "seen_at"),
)
