"""What the service needs: schedules, their runs, and receipts for retried requests."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "receipts",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("study_id", sa.Integer, sa.ForeignKey("studies.id"), nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("key", "request")),
        sa.Column("answer", sa.JSON, nullable=False),
        sa.UniqueConstraint("study_id", "key"),
    )
    op.create_table(
        "schedules",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("study_id", sa.Integer, sa.ForeignKey("studies.id"), nullable=False, index=True),
        *(sa.Column(name, sa.Integer) for name in ("n", "every", "planned_revision")),
        *(sa.Column(name, sa.Text) for name in ("cron", "inbox", "outbox", "next_due")),
        sa.Column("timezone", sa.Text, nullable=False),
    )
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("schedule_id", sa.Integer, sa.ForeignKey("schedules.id"), nullable=False),
        sa.Column("attempt", sa.Integer, nullable=False),
        *(
            sa.Column(name, sa.Text, nullable=False)
            for name in ("due", "worker", "started", "last_seen", "message")
        ),
        sa.Column("outcome", sa.Text, nullable=False, index=True),
        sa.UniqueConstraint("schedule_id", "due", "attempt"),
    )
