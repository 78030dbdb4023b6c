"""Studies, with their settings, stages and plans."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def required(kind: type[sa.types.TypeEngine], *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def key() -> sa.Column:
    return sa.Column("id", sa.Integer, primary_key=True)


def study(*, index: bool = False) -> sa.Column:
    return sa.Column(
        "study_id", sa.Integer, sa.ForeignKey("studies.id"), nullable=False, index=index
    )


def upgrade() -> None:
    op.create_table(
        "studies",
        key(),
        *required(sa.Text, "name"),
        *required(sa.Integer, "revision"),
        sa.UniqueConstraint("name"),
    )
    op.create_table(
        "settings",
        key(),
        study(index=True),
        *required(sa.Text, "reason", "at", "who"),
        *required(sa.JSON, "body"),
    )
    op.create_table(
        "stages",
        key(),
        study(),
        *required(sa.Integer, "number"),
        sa.Column("plan", sa.Integer),
        *required(sa.Double, "subjects"),
        sa.UniqueConstraint("study_id", "number"),
    )
    op.create_table(
        "stage_versions",
        key(),
        sa.Column("stage_id", sa.Integer, sa.ForeignKey("stages.id"), nullable=False, index=True),
        *required(sa.Text, "action", "reason", "source", "at", "who"),
        sa.Column("fingerprint", sa.Text, nullable=False, index=True),
        *required(sa.Integer, "unfilled"),
        *required(sa.JSON, "results"),
    )
    op.create_table(
        "plans",
        key(),
        study(),
        *required(sa.Integer, "number", "revision"),
        *required(sa.Text, "version", "at", "who"),
        *required(sa.JSON, "body"),
        sa.UniqueConstraint("study_id", "number"),
    )
