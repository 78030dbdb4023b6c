"""The records that make up a study: stages with their versions, plans, settings and changes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.planning.result import Plan
from stagewise.store.schema import StageRow, VersionRow
from stagewise.store.settings import Settings


def when(at: str) -> str:
    return f"{at[:10]} {at[11:16]} UTC"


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
    """What was planned. `stage` is the stage that was recorded next, if any."""

    number: int
    body: dict[str, Any]
    at: str
    who: str
    version: str
    out_of_date: bool
    stage: int | None

    @cached_property
    def plan(self) -> Plan:
        return Plan.from_dict(self.body)

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.body,
            **{
                name: getattr(self, name)
                for name in ("at", "who", "version", "out_of_date", "stage")
            },
        }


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
        versions.setdefault((stage, plan), []).append(
            Version(row.action, data, row.reason, row.at, row.who)
        )
    return tuple(StageRecord(*key, tuple(each)) for key, each in versions.items())
