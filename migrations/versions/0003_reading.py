"""Studies' labels, a schedule's options for reading its inbox, and reliable fingerprints."""

import hashlib

import numpy as np
import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "labels",
        sa.Column("id", sa.Integer, nullable=False),
        sa.Column("study_id", sa.Integer, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("body", sa.JSON, nullable=False),
        sa.Column("at", sa.Text, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_labels"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="fk_labels_study_id"),
    )
    op.create_index("ix_labels_study_id", "labels", ["study_id"])
    op.add_column("schedules", sa.Column("reading", sa.JSON))
    # Results are checked against their fingerprint from now on. An import never checked it.
    versions = sa.table(
        "stage_versions", sa.column("id"), sa.column("fingerprint"), sa.column("results", sa.JSON)
    )
    connection = op.get_bind()
    for key, stored, results in connection.execute(sa.select(versions)).all():
        rows = np.array([results[name] for name in ("dose", "n", "response")], dtype="<f8") + 0.0
        found = hashlib.sha256(rows[:, np.lexsort(rows)].tobytes()).hexdigest()
        if found != stored:
            connection.execute(versions.update().filter_by(id=key).values(fingerprint=found))
