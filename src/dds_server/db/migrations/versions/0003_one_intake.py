"""The archive's identity, links' states, files of commands, losses, where windows end, polls and backups."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("ingests", sa.Column("link_state", sa.Text))
    op.add_column("ingests", sa.Column("tolerance", sa.BigInteger))
    op.add_column("segments", sa.Column("undated", sa.BigInteger))
    op.add_column("schedules", sa.Column("window_end", sa.BigInteger))
    op.add_column("requests", sa.Column("apids", sa.Text))
    op.add_column("requests", sa.Column("polls", sa.BigInteger))
    op.add_column("requests", sa.Column("brief_notes", sa.Text))
    some = sa.text("undated > 0")
    op.create_index("ix_segments_undated", "segments", ["undated"], sqlite_where=some, postgresql_where=some)
    op.drop_index("ix_charges_day_account", "charges")
    op.create_index("ix_charges_day_account_size_request", "charges", ["day", "account", "size", "request"])
    op.create_table(
        "archive",
        sa.Column("changes", sa.BigInteger, nullable=False),
        sa.Column("revisions", sa.BigInteger, nullable=False),
        sa.Column("rewrites", sa.BigInteger, nullable=False),
        sa.Column("expired_to", sa.BigInteger, nullable=False),
        sa.Column("identity", sa.Text),
    )
    op.execute("INSERT INTO archive (changes, revisions, rewrites, expired_to) VALUES (0, 0, 0, 0)")
    op.create_table(
        "command_files",
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("arrival", sa.BigInteger, nullable=False),
        sa.Column("count", sa.BigInteger, nullable=False),
        sa.Column("retired", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("path", name=op.f("pk_command_files")),
    )
    op.create_table(
        "backups",
        sa.Column("place", sa.Text, nullable=False),
        sa.Column("tried_at", sa.BigInteger, nullable=False),
        sa.Column("whole_at", sa.BigInteger),
        sa.Column("retry_at", sa.BigInteger),
        sa.Column("whole", sa.Text),
        sa.Column("fault", sa.Text),
        sa.PrimaryKeyConstraint("place", name=op.f("pk_backups")),
    )
    op.create_table(
        "losses",
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("detail", sa.Text, nullable=False),
        sa.Column("source", sa.Text),
        sa.Column("first_time", sa.BigInteger),
        sa.Column("last_time", sa.BigInteger),
        sa.PrimaryKeyConstraint("subject", name=op.f("pk_losses")),
    )
