"""A whole study as it stood at one moment: what was set, run, corrected and planned."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.display import Displayed, Section, Table, exact
from stagewise.errors import NotFoundError, Notice, StagewiseError
from stagewise.fitting.fit import Fit
from stagewise.fitting.groups.fits import GroupFits, check_can_be_grouped, fit_any
from stagewise.models import Model
from stagewise.options.details import Details
from stagewise.planning.goal import Progress
from stagewise.planning.sizing import progress
from stagewise.planning.strategy import Planner
from stagewise.planning.surprises import surprises, surprises_by_group
from stagewise.store.damage import reading
from stagewise.store.labels import Label, LabelRecord, load_labels
from stagewise.store.records import (
    Change,
    PlanRecord,
    Row,
    SettingsRecord,
    StageRecord,
    Version,
    load_stages,
    row_counts,
    when,
)
from stagewise.store.schema import PlanRow, SettingsRow, StudyRow
from stagewise.store.settings import Settings
from stagewise.tables.bench_sheet import sheet_code

_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot(Displayed):
    name: str
    revision: int
    all_settings: tuple[SettingsRecord, ...]
    stages: tuple[StageRecord, ...]
    plans: tuple[PlanRecord, ...]
    labels: tuple[LabelRecord, ...] = ()

    @classmethod
    @reading("a study")
    def load(cls, session: Session, study_id: int) -> "Snapshot":
        study = session.get_one(StudyRow, study_id)
        settings = session.scalars(
            select(SettingsRow).filter_by(study_id=study_id).order_by(SettingsRow.id)
        )
        stages = load_stages(session, study_id)
        # A stage that came on the plan's own sheet answers it, before any that merely came next.
        order = sorted(stages, key=lambda s: (not s.voided, bool(s.data.sheet), -s.number))
        answers = {stage.plan: stage.number for stage in order}
        plans = [
            PlanRecord(
                row.number,
                {**row.body, "sheet": sheet_code(row.number, row.at, row.who)},
                row.at,
                row.who,
                row.version,
                row.revision != study.revision,
                answers.get(row.number),
            )
            for row in session.scalars(
                select(PlanRow).filter_by(study_id=study_id).order_by(PlanRow.number)
            )
        ]
        records = (
            SettingsRecord(Settings.from_dict(row.body), row.reason, row.at, row.who)
            for row in settings
        )
        labels = load_labels(session, study_id)
        return cls(study.name, study.revision, tuple(records), stages, tuple(plans), labels)

    @classmethod
    def unsaved(cls, name: str, settings: Settings, data: Data) -> "Snapshot":
        """The study that these results would start."""
        stages = (
            StageRecord(number, None, (Version("recorded", part, "", "", ""),))
            for number, part in enumerate(data.by_stage(), 1)
        )
        return cls(name, 0, (SettingsRecord(settings, "", "", ""),), tuple(stages), ())

    @property
    def details(self) -> Details:
        return self.labels[-1].label.details if self.labels else Details()

    @property
    def archived(self) -> bool:
        return bool(self.labels) and self.labels[-1].label.archived

    @property
    def settings(self) -> Settings:
        return self.all_settings[-1].settings

    @property
    def counted_stages(self) -> list[StageRecord]:
        return [stage for stage in self.stages if not stage.voided]

    @property
    def last_stage_size(self) -> float:
        exposure = self.settings.protocol.exposure
        return sum(stage.data.subjects for stage in self.counted_stages[-1:]) / exposure

    @cached_property
    def data(self) -> Data:
        stages = self.counted_stages
        return Data.of_stages([stage.data for stage in stages], [stage.number for stage in stages])

    @cached_property
    def groups(self) -> list[str]:
        """Those of the settings, then any that have joined with their results."""
        return list(dict.fromkeys([*self.settings.groups, *self.data.groups]))

    @property
    def expected_groups(self) -> list[str] | None:
        """As the readers take them."""
        return self.groups or None

    @cached_property
    def planner(self) -> Planner:
        return self.settings.planner_for(self.groups) if self.groups else self.settings.planner

    @cached_property
    def fit(self) -> Fit | GroupFits:
        return self.fit_of(self.data)

    def fit_of(self, data: Data) -> Fit | GroupFits:
        settings = self.settings
        return fit_any(
            settings.model,
            data,
            replace(settings.grouping, groups=tuple(self.groups)),
            settings.analysis,
        )

    def settings_with(self, changes: dict[str, Any]) -> Settings:
        """The settings with some changes, if the results so far suit them."""
        if isinstance(model := changes.get("model"), Model) and len(self.data):
            changes = changes | {"model": model.scaled_for(self.data.dose)}
        settings = self.settings.changed(changes)
        if settings.groups and len(self.data) and not self.data.groups:
            raise StagewiseError(
                "The stages so far have no groups, so the study cannot be given any. Start a "
                "new study with --groups."
            )
        if self.data.groups:
            check_can_be_grouped(settings.model, settings.grouping, settings.analysis)
        for stage in self.counted_stages:
            try:
                stage.data.check(settings.model)
            except StagewiseError as error:
                raise StagewiseError(
                    f"Stage {stage.number} does not suit that model. {error}"
                ) from None
        return settings

    def check_groups(self, data: Data, replacing: int | None = None) -> None:
        """Refuse results that the study could not hold beside its own."""
        others = [stage.data for stage in self.counted_stages if stage.number != replacing]
        known = [*self.settings.groups, *(name for each in others for name in each.groups)]
        if data.same_subjects:
            raise StagewiseError(
                "These groups are the same subjects at several times, and a study counts each "
                "subject once. Choose one time with --where."
            )
        if known and data.group is None:
            raise StagewiseError(
                f'"{self.name}" has groups, and these results name none. Add a column called '
                "group, or name it with --by."
            )
        if data.groups and others and not known:
            raise StagewiseError(
                f'"{self.name}" is of one curve, and these results have groups. Choose one with '
                "--where, or start a study with --groups."
            )
        if data.groups:
            check_can_be_grouped(
                self.settings.model, self.settings.grouping, self.settings.analysis
            )
        spellings = {name.casefold(): name for name in known}
        for name in set(data.groups) - set(known):
            if name.casefold() in spellings:
                raise StagewiseError(
                    f'The group "{name}" differs from "{spellings[name.casefold()]}" only in its '
                    "capitals. Spell it the same; or, if it is another, add it to --groups."
                )

    @cached_property
    def progress(self) -> Progress:
        return progress(self.settings.goal, self.fit, self.planner)

    @property
    def current_plan(self) -> PlanRecord | None:
        return next((plan for plan in self.plans[-1:] if not plan.out_of_date), None)

    @property
    def unit(self) -> str:
        """The study's unit or, if it has none, the first that a file of results gave."""
        given = (stage.data.unit for stage in self.counted_stages)
        return self.settings.unit or next(filter(None, given), "")

    def plan_for(self, data: Data) -> PlanRecord | None:
        """The plan that results answer: by their sheet's code, else by their doses."""
        if data.sheet:
            return next((plan for plan in self.plans if plan.sheet == data.sheet), None)
        waiting = (plan for plan in self.plans[: -_SHOWN - 1 : -1] if not self.was_run(plan))
        alike = [plan for plan in waiting if plan.has_doses_of(data)]
        exactly = [plan for plan in alike if plan.is_exactly(data)]
        followed = [plan for plan in alike if plan.is_followed_by(data)]
        return [*exactly, *followed, self.current_plan][0]

    def question(self, data: Data) -> list[Notice]:
        """Results, not yet recorded, that are far from what was expected."""
        data.check(self.settings.model)
        data = data.in_unit(self.unit)
        self.check_groups(data)
        plan = record.plan if (record := self.plan_for(data)) else None
        if isinstance(self.fit, GroupFits):
            return surprises_by_group(data, self.fit, plan)
        return surprises(data, self.fit, plan) if data.group is None else []

    def was_run(self, plan: PlanRecord) -> bool:
        """Whether a stage that counts was run much as this plan said."""
        stage = self.stage(plan.stage) if plan.stage else None
        return bool(stage and not stage.voided and plan.is_followed_by(stage.data))

    def stage(self, number: int) -> StageRecord:
        if not 1 <= number <= len(self.stages):
            raise NotFoundError(
                f'"{self.name}" has no stage {number}. It has {len(self.stages)}; see study show.'
            )
        return self.stages[number - 1]

    def plan(self, number: int) -> PlanRecord:
        if not 1 <= number <= len(self.plans):
            raise NotFoundError(
                f'"{self.name}" has no plan {number}. It has {len(self.plans)}; see study show.'
            )
        return self.plans[number - 1]

    def plan_to_run(self, number: int | None = None) -> PlanRecord:
        if record := self.current_plan if number is None else self.plan(number):
            return record
        raise NotFoundError(
            f'"{self.name}" has no current plan. Plan its next stage, or give a plan\'s number.'
        )

    @cached_property
    def history(self) -> list[Change]:
        """Every correction and change of settings, oldest first."""
        return sorted(self._changes(), key=lambda change: change.at)

    def _changes(self) -> Iterator[Change]:
        for old, new in pairwise(self.all_settings):
            before, after = old.settings.described(), new.settings.described()
            parts = (
                f"{key} from {before[key] or 'none'} to {value or 'none'}"
                for key, value in after.items()
                if value != before[key]
            )
            what = f"Changed {'; '.join(parts)}"
            if old.settings.unit not in ("", new.settings.unit):
                what += ". The unit is only a label: no dose was converted"
            yield Change(new.at, new.who, what, new.reason)
        for before_it, record in zip(
            [Label(), *(r.label for r in self.labels)], self.labels, strict=False
        ):
            for what in record.label.changes_since(before_it):
                yield Change(record.at, record.who, what, record.reason)
        for stage in self.stages:
            for earlier, version in pairwise(stage.versions):
                what = f"Stage {stage.number} {version.action}"
                if version.action == "amended":
                    what += f": {_difference(earlier.data, version.data)}"
                yield Change(version.at, version.who, what, version.reason)

    def knowledge(self) -> list[Section]:
        """What we know, and how far that is from the goal."""
        known = self.fit.sections(self.settings.planner.criterion.targets, self.settings.unit)
        return [*known, Section("Goal", self.progress.sentences())]

    def setup(self) -> Section:
        described = self.details.chosen() | self.settings.described()
        rows = [[key, value] for key, value in described.items() if value]
        return Section(f"Study {self.name}" + " (archived)" * self.archived, [Table([], rows)])

    def sections(self) -> list[Section]:
        stages = [
            [
                str(s.number),
                when(s.versions[0].at),
                str(np.unique(s.data.dose).size),
                exact(s.data.subjects),
                s.data.source,
                s.versions[-1].action,
            ]
            for s in self.stages[-_SHOWN:]
        ]
        plans = [
            [str(p.number), when(p.at), str(p.plan.n), p.plan.basis, self.standing(p)]
            for p in self.plans[-_SHOWN:]
        ]
        return [
            self.setup(),
            *self.knowledge(),
            _latest(
                "Stages",
                len(self.stages),
                Table(["stage", "recorded", "doses", "subjects", "file", "state"], stages, "><>>"),
            ),
            _latest(
                "Plans",
                len(self.plans),
                Table(["plan", "made", "subjects", "basis", "state"], plans, "><>"),
            ),
            Section("Corrections and changes", list(map(str, self.history))),
            *([self.current_plan.plan.to_run()] if self.current_plan else []),
        ]

    def standing(self, plan: PlanRecord) -> str:
        if self.was_run(plan):
            return f"run as stage {plan.stage}"
        if plan.out_of_date:
            return "out of date"
        return "current" if plan is self.current_plan else "replaced"

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "archived": self.archived,
            "details": self.details.chosen(),
            "subjects": self.data.subjects,
            **self.settings.to_dict(),
            "goal": self.progress.to_dict(),
            "stages": [stage.to_dict() for stage in self.stages],
            "plans": [plan.to_dict() for plan in self.plans],
            "fit": self.fit.to_dict(self.settings.planner.criterion.targets),
            "history": [change._asdict() for change in self.history],
        }


def _latest(title: str, total: int, table: Table) -> Section:
    return Section(
        title + f" (the last {_SHOWN} of {total:,})" * (total > _SHOWN), [table] * bool(total)
    )


def _difference(old: Data, new: Data) -> str:
    def shown(rows: Counter[Row]) -> str:
        texts = [
            f"{exact(y)}/{exact(n)} at dose {exact(dose)}" + f" in {group}" * bool(group)
            for dose, n, y, group in rows.elements()
        ]
        return (
            ", ".join(texts[:5]) + f" and {len(texts) - 5:,} more" * (len(texts) > 5) or "nothing"
        )

    before, after = row_counts(old), row_counts(new)
    return (
        "restored" if before == after else f"{shown(before - after)} became {shown(after - before)}"
    )
