"""One study's rows, within one transaction."""

from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.errors import StagewiseError, clean_text
from stagewise.planning.plan import Plan
from stagewise.store.damage import fingerprint, reading
from stagewise.store.schema import PlanRow, SettingsRow, StageRow, StudyRow, VersionRow, timestamp
from stagewise.store.settings import Settings, signature
from stagewise.tables.bench_sheet import sheet_code
from stagewise.version import __version__

MOST_STAGES_AT_ONCE = 10_000


@dataclass(frozen=True)
class StudyRows:
    session: Session
    id: int

    def has_groups(self, data: Data) -> bool:
        """Without reading every stage: the latest that counts has groups if any does."""
        latest = select(VersionRow.results).join(StageRow).where(StageRow.subjects > 0)
        query = latest.where(StageRow.study_id == self.id).order_by(VersionRow.id.desc()).limit(1)
        return bool(
            data.groups or self.settings().groups or "group" in (self.session.scalar(query) or {})
        )

    def add_stages(self, data: Data, plan: int | None, note: str, who: str) -> list[int]:
        parts, first = data.by_stage(), self._count(StageRow) + 1
        for number, part in enumerate(parts, first):
            stage = StageRow(
                study_id=self.id,
                number=number,
                plan=plan if number == first else None,
                subjects=part.subjects,
            )
            self._add_version(stage, _version("recorded", part, data, note, who))
        return list(range(first, first + len(parts)))

    def replace_stage(self, stage: int, action: str, data: Data, reason: str, who: str) -> None:
        row = self.session.scalars(select(StageRow).filter_by(study_id=self.id, number=stage)).one()
        row.subjects = 0 if action == "voided" else data.subjects
        self._add_version(row, _version(action, data, data, reason, who))

    def add_plan(self, plan: Plan, revision: int, who: str) -> Plan:
        number, at = self._count(PlanRow) + 1, timestamp()
        plan = replace(plan, number=number, sheet=sheet_code(number, at, who))
        signed = {"number": number, "revision": revision, "at": at, "who": who}
        self.session.add(
            PlanRow(study_id=self.id, version=__version__, body=plan.to_dict(), **signed)
        )
        return plan

    @reading("the settings")
    def settings(self) -> Settings:
        query = select(SettingsRow.body).filter_by(study_id=self.id).order_by(SettingsRow.id.desc())
        return Settings.from_dict(self.session.scalars(query.limit(1)).one())

    def _count(self, table: type[StageRow] | type[PlanRow]) -> int:
        return (
            self.session.scalar(select(func.max(table.number)).where(table.study_id == self.id))
            or 0
        )

    def current_plan(self) -> int | None:
        latest = self._count(PlanRow)
        revision = self.session.scalar(
            select(PlanRow.revision).filter_by(study_id=self.id, number=latest)
        )
        return latest if revision == self.session.get_one(StudyRow, self.id).revision else None

    def check(self, data: Data) -> None:
        if not data.subjects:
            raise StagewiseError(
                "A stage needs at least one result. To leave a stage out, void it."
            )
        if (stages := np.unique(data.stage).size) > MOST_STAGES_AT_ONCE:
            raise StagewiseError(
                f"These rows have {stages:,} stages. Record at most {MOST_STAGES_AT_ONCE:,} at "
                "once."
            )
        data.check(self.settings().model)

    def _add_version(self, stage: StageRow, version: VersionRow) -> None:
        self.session.add(stage)
        self.session.flush()
        version.stage_id = stage.id
        self.session.add(version)
        self.session.get_one(StudyRow, self.id).revision += 1


def settings_row(study_id: int, settings: Settings, reason: str, who: str | None) -> SettingsRow:
    signed = {"reason": clean_text(reason, "The reason"), "at": timestamp(), "who": signature(who)}
    return SettingsRow(study_id=study_id, body=settings.to_dict(), **signed)


def _version(action: str, data: Data, origin: Data, reason: str, who: str) -> VersionRow:
    marks = {name: clean_text(getattr(origin, name), name) for name in ("unit", "sheet", "file")}
    return VersionRow(
        action=action,
        reason=reason,
        source=clean_text(origin.source[:255], "The file's name"),
        fingerprint=fingerprint(data),
        unfilled=origin.unfilled,
        results=data.to_dict() | {name: mark for name, mark in marks.items() if mark},
        at=timestamp(),
        who=who,
    )
