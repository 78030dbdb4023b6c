"""A schedule's options for reading its inbox, and fingerprints that can be relied on."""

import hashlib

import numpy as np
import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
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
