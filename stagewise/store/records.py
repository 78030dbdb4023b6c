"""The records that make up a study: stages with their versions, plans, settings and changes."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.planning.plan import Plan
from stagewise.store.damage import DamagedError, fingerprint, reading
from stagewise.store.schema import StageRow, VersionRow
from stagewise.store.settings import Settings

Row = tuple[float, float, float, str]
"""A dose, its subjects, their response, and their group if they have one."""
_NEAR = 0.1
"""A dose within this share of a planned one is that dose, as it came out at the bench."""


def when(at: str) -> str:
    return f"{at[:10]} {at[11:16]} UTC"


def rows_of(data: Data) -> list[Row]:
    groups = [""] * len(data) if data.group is None else data.group.tolist()
    return list(
        zip(data.dose.tolist(), data.n.tolist(), data.response.tolist(), groups, strict=True)
    )


def row_counts(data: Data) -> Counter[Row]:
    return Counter(rows_of(data))


class Version(NamedTuple):
    """`action` is "recorded", "amended" or "voided"."""

    action: str
    data: Data
    reason: str
    at: str
    who: str

    def to_dict(self) -> dict[str, Any]:
        signed = {name: getattr(self, name) for name in ("action", "reason", "at", "who")}
        return {**signed, "source": self.data.source, **self.data.to_dict()}


@dataclass(frozen=True)
class StageRecord:
    """What was run. `versions` holds the results as first recorded, then each correction."""

    number: int
    plan: int | None
    versions: tuple[Version, ...]

    @property
    def data(self) -> Data:
        return self.versions[-1].data

    @property
    def voided(self) -> bool:
        return self.versions[-1].action == "voided"

    def was_amended_to(self, data: Data) -> bool:
        """As when a correction is sent twice."""
        return self.versions[-1].action == "amended" and self.data == data

    def to_dict(self) -> dict[str, Any]:
        head = {
            "number": self.number,
            "plan": self.plan,
            "voided": self.voided,
            "subjects": self.data.subjects,
        }
        return {
            **head,
            **self.versions[-1].to_dict(),
            "earlier": [v.to_dict() for v in self.versions[:-1]],
        }


@dataclass(frozen=True)
class PlanRecord:
    """What was planned. `stage` is the stage that answered it, as planned or not, if any."""

    number: int
    body: dict[str, Any]
    at: str
    who: str
    version: str
    out_of_date: bool
    stage: int | None

    @cached_property
    def plan(self) -> Plan:
        with reading(f"plan {self.number}"):
            return Plan.from_dict(self.body)

    @property
    def sheet(self) -> str:
        return str(self.body["sheet"])

    def _overlap(self, data: Data) -> tuple[float, float]:
        """The share of the results that was planned, and the share of the plan that was run."""
        plan, parts = self.plan, data.by_group()
        pairs = [(plan.of_group(name), own) for name, own in parts.items()] or [(plan, data)]
        near, kept = np.sum([_run_as_planned(*pair) for pair in pairs], axis=0)
        return near / (data.subjects or 1), kept / (plan.n * plan.protocol.exposure)

    def is_followed_by(self, data: Data) -> bool:
        planned, run = self._overlap(data)
        return planned >= 0.75 and run >= 0.5

    def is_exactly(self, data: Data) -> bool:
        size = self.plan.n * self.plan.protocol.exposure
        return min(self._overlap(data)) > 0.999 and data.subjects < 1.001 * size

    def has_doses_of(self, data: Data) -> bool:
        return bool(np.isin(data.dose, self.plan.doses).all())

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.body,
            **{
                name: getattr(self, name)
                for name in ("at", "who", "version", "out_of_date", "stage")
            },
        }


def _run_as_planned(plan: Plan, data: Data) -> tuple[float, float]:
    """The subjects that were run at the plan's doses, and those of them that it asked for."""
    doses, planned = plan.doses, plan.counts * plan.protocol.exposure
    if not doses.size:
        return 0.0, 0.0
    nearest = np.searchsorted((doses[1:] + doses[:-1]) / 2, data.dose)
    is_near = np.abs(data.dose - doses[nearest]) <= _NEAR * np.abs(doses[nearest])
    run = np.bincount(nearest, data.n * is_near, doses.size)
    return run.sum(), np.minimum(run, planned).sum()


class Change(NamedTuple):
    at: str
    who: str
    what: str
    reason: str

    def __str__(self) -> str:
        reason = f" Reason: {self.reason}" * bool(self.reason)
        return f"{when(self.at)}, {self.who}: {self.what}.{reason}"


class SettingsRecord(NamedTuple):
    settings: Settings
    reason: str
    at: str
    who: str


def load_stages(
    session: Session, study_id: int, number: int | None = None
) -> tuple[StageRecord, ...]:
    query = (
        select(StageRow.number, StageRow.plan, VersionRow)
        .join(VersionRow)
        .where(StageRow.study_id == study_id)
    )
    if number is not None:
        query = query.where(StageRow.number == number)
    versions: dict[tuple[int, int | None], list[Version]] = {}
    for stage, plan, row in session.execute(query.order_by(StageRow.number, VersionRow.id)):
        data = Data(**row.results, source=row.source, unfilled=row.unfilled)
        if fingerprint(data) != row.fingerprint:
            raise DamagedError(f"the results of stage {stage} are not those that were recorded")
        versions.setdefault((stage, plan), []).append(
            Version(row.action, data, row.reason, row.at, row.who)
        )
    return tuple(StageRecord(*key, tuple(each)) for key, each in versions.items())
