"""A stored study. It keeps nothing in memory, so several programs can work on it at once."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.design.criteria import Criterion
from stagewise.display import Displayed, Section
from stagewise.errors import ConflictError, StagewiseError, whole_number
from stagewise.fitting.fit import Fit
from stagewise.models import Guess
from stagewise.planning.goal import Progress
from stagewise.planning.protocol import Rules
from stagewise.planning.result import Plan
from stagewise.store import transfer
from stagewise.store.database import Database
from stagewise.store.next_plan import next_plan
from stagewise.store.receipts import keep_receipt, receipt
from stagewise.store.records import load_stages
from stagewise.store.schema import (
    Json,
    PlanRow,
    SettingsRow,
    StageRow,
    StudyRow,
    VersionRow,
    timestamp,
)
from stagewise.store.settings import Settings, clean_text, signature
from stagewise.store.snapshot import Snapshot, row_counts
from stagewise.tables.reader import as_data
from stagewise.tables.writing import csv_text
from stagewise.version import __version__

MOST_STAGES_AT_ONCE = 10_000


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """Get one from `Store.create` or `Store.open`.

    `who` signs a change, and defaults to the login name. A call with a `key` takes effect once,
    however often it is repeated with that key.
    """

    _database: Database
    id: int
    name: str

    def snapshot(self) -> Snapshot:
        with self._database.session() as session:
            return Snapshot.load(session, self.id)

    @property
    def settings(self) -> Settings:
        with self._database.session() as session:
            return self._settings(session)

    @property
    def data(self) -> Data:
        """The results of every stage that is not void, as last corrected."""
        return self.snapshot().data

    def fit(self) -> Fit:
        return self.snapshot().fit

    def progress(self) -> Progress:
        return self.snapshot().progress

    def sections(self) -> list[Section]:
        return self.snapshot().sections()

    def record(
        self,
        data: Data | Any,
        *,
        again: bool = False,
        note: str = "",
        who: str | None = None,
        key: str | None = None,
    ) -> list[int]:
        """Record a stage, or several if the rows have stage numbers. Returns the new numbers.

        Results read from a file are refused if they are there already, unless `again` is set.
        """
        data = as_data(data, self.settings.model)
        note, who, parts = clean_text(note, "The note"), signature(who), data.by_stage()
        if len(parts) > MOST_STAGES_AT_ONCE:
            raise StagewiseError(
                f"These rows have {len(parts):,} stages. Record at most {MOST_STAGES_AT_ONCE:,} at "
                "once."
            )
        versions = [_version("recorded", part, data, note, who) for part in parts]
        request = f"record {fingerprint(data)}"
        with self._database.session(write=True) as session:
            if answer := receipt(session, self.id, key, request):
                return list(answer["stages"])
            self._check(session, data)
            first = self._count(session, StageRow) + 1
            if data.source and not again:
                self._refuse_repeat(session, data, versions, first - 1)
            planned = self._current_plan(session)
            for number, (part, version) in enumerate(zip(parts, versions, strict=True), first):
                stage = StageRow(
                    study_id=self.id,
                    number=number,
                    plan=planned if number == first else None,
                    subjects=part.subjects,
                )
                self._add_version(session, stage, version)
            numbers = list(range(first, first + len(parts)))
            keep_receipt(session, self.id, key, request, {"stages": numbers})
        return numbers

    def amend(
        self,
        stage: int,
        data: Data | Any,
        *,
        reason: str,
        who: str | None = None,
        revision: int | None = None,
    ) -> None:
        """Replace a stage's results, keeping the old ones. This also restores a void stage.

        Given the `revision` of the snapshot that the correction was made from, it is refused if
        the study has changed since.
        """
        self._correct(stage, as_data(data, self.settings.model), reason, who, revision)

    def void(self, stage: int, *, reason: str, who: str | None = None) -> None:
        """Leave a stage out of every fit and plan, keeping its results."""
        self._correct(stage, None, reason, who, None)

    def _correct(
        self, stage: int, data: Data | None, reason: str, who: str | None, revision: int | None
    ) -> None:
        stage = whole_number(stage, "The stage's number")
        reason = clean_text(reason, "A reason", required=True)
        with self._database.session(write=True) as session:
            state = Snapshot.load(session, self.id)
            record = state.stage(stage)
            if data is None and record.voided:
                raise ConflictError(f"Stage {stage} is void already. To restore it, amend it.")
            if data is not None:
                self._check(session, data)
                if data == record.data and not record.voided:
                    raise ConflictError(
                        f"Stage {stage} already has these results. Nothing was changed."
                    )
            if revision not in (None, state.revision):
                raise ConflictError(
                    "The study was changed by someone else meanwhile. Look at it again, then retry."
                )
            kept = record.data if data is None else data
            row = session.scalars(select(StageRow).filter_by(study_id=self.id, number=stage)).one()
            row.subjects = 0 if data is None else kept.subjects
            action = "voided" if data is None else "amended"
            self._add_version(session, row, _version(action, kept, kept, reason, signature(who)))

    def set(self, *, reason: str = "", who: str | None = None, **changes: Any) -> Settings:
        """Change `model`, `dose_range`, `criterion`, `unit`, `goal`, `heterogeneity`, or rules of
        the protocol. None clears a rule. The earlier settings stay in the history."""
        with self._database.session(write=True) as session:
            before = Snapshot.load(session, self.id)
            settings = before.settings.changed(changes)
            if settings == before.settings:
                return settings
            for stage in before.counted_stages:
                try:
                    stage.data.check(settings.model)
                except StagewiseError as error:
                    raise StagewiseError(
                        f"Stage {stage.number} does not suit that model. {error}"
                    ) from None
            session.add(settings_row(self.id, settings, reason, who))
            session.get_one(StudyRow, self.id).revision += 1
        return settings

    def plan(
        self,
        n: int | None = None,
        *,
        guess: Guess | tuple[float, float] | None = None,
        criterion: str | Criterion | None = None,
        dose_range: tuple[float, float] | None = None,
        who: str | None = None,
        key: str | None = None,
        **rules: Unpack[Rules],
    ) -> Plan:
        """Plan and store the next stage. Without `n`, it is sized by the goal and the budget.

        A guess is used instead of the fit. The other options hold for this plan only.
        """
        request = f"plan {(n, guess, str(criterion), dose_range, sorted(rules.items()))!r}"
        if key and (earlier := self._planned_before(key, request)):
            return earlier
        # Planning happens outside the write lock. If the data move meanwhile, it is done again.
        for attempts_left in (2, 1, 0):
            state = self.snapshot()
            plan = next_plan(state, n, guess, criterion, dose_range, dict(rules))
            body = plan.to_dict()
            with self._database.session(write=True) as session:
                if receipt(session, self.id, key, request):
                    break
                if attempts_left and session.get_one(StudyRow, self.id).revision != state.revision:
                    continue
                number = self._count(session, PlanRow) + 1
                session.add(
                    PlanRow(
                        study_id=self.id,
                        number=number,
                        revision=state.revision,
                        version=__version__,
                        body={**body, "number": number},
                        at=timestamp(),
                        who=signature(who),
                    )
                )
                keep_receipt(session, self.id, key, request, {"plan": number})
                return replace(plan, number=number)
        return self._planned_before(key, request) or plan

    def _planned_before(self, key: str | None, request: str) -> Plan | None:
        with self._database.session() as session:
            answer = receipt(session, self.id, key, request)
            return Snapshot.load(session, self.id).plan(answer["plan"]).plan if answer else None

    def export(self) -> Json:
        """The whole study with its history, ready for JSON and for `Store.import_study`."""
        with self._database.session() as session:
            return transfer.exported(session, self.id)

    def to_csv(self) -> str:
        """The results that count, one row each, with their stage, source and latest note."""
        rows = (
            (stage.number, *row, stage.data.source, stage.versions[-1].reason)
            for stage in self.snapshot().counted_stages
            for row in zip(*stage.data.to_dict().values(), strict=True)
        )
        return csv_text(["stage", "dose", "n", "responses", "source", "note"], rows)

    def _settings(self, session: Session) -> Settings:
        query = select(SettingsRow.body).filter_by(study_id=self.id).order_by(SettingsRow.id.desc())
        return Settings.from_dict(session.scalars(query.limit(1)).one())

    def _count(self, session: Session, table: type[StageRow] | type[PlanRow]) -> int:
        return session.scalar(select(func.max(table.number)).where(table.study_id == self.id)) or 0

    def _current_plan(self, session: Session) -> int | None:
        latest = self._count(session, PlanRow)
        revision = session.scalar(
            select(PlanRow.revision).filter_by(study_id=self.id, number=latest)
        )
        return latest if revision == session.get_one(StudyRow, self.id).revision else None

    def _check(self, session: Session, data: Data) -> None:
        if not data.subjects:
            raise StagewiseError(
                "A stage needs at least one result. To leave a stage out, void it."
            )
        data.check(self._settings(session).model)

    def _add_version(self, session: Session, stage: StageRow, version: VersionRow) -> None:
        session.add(stage)
        session.flush()
        version.stage_id = stage.id
        session.add(version)
        session.get_one(StudyRow, self.id).revision += 1

    def _refuse_repeat(
        self, session: Session, data: Data, versions: list[VersionRow], last: int
    ) -> None:
        same = (
            select(StageRow.number)
            .join(VersionRow)
            .where(StageRow.study_id == self.id, StageRow.subjects > 0)
        )
        known = VersionRow.fingerprint.in_({version.fingerprint for version in versions})
        if number := session.scalar(same.where(known).order_by(StageRow.number).limit(1)):
            raise ConflictError(
                f"{data.source} holds results that were already recorded, as stage {number}. "
                "If they really are a new run, record them with --again."
            )
        for record in load_stages(session, self.id, last):
            if (
                record.data.unfilled
                and not record.voided
                and row_counts(record.data) <= row_counts(data)
            ):
                raise ConflictError(
                    f"{data.source} looks like the half-filled sheet of stage {last}, now "
                    f"completed. Amend stage {last} with it; or, if it is a new run, record it "
                    "with --again."
                )


def settings_row(study_id: int, settings: Settings, reason: str, who: str | None) -> SettingsRow:
    signed = {"reason": clean_text(reason, "The reason"), "at": timestamp(), "who": signature(who)}
    return SettingsRow(study_id=study_id, body=settings.to_dict(), **signed)


def fingerprint(data: Data) -> str:
    """The same for the same results, however the file was sorted or saved."""
    rows = np.stack([data.dose, data.n, data.response]) + 0.0
    return hashlib.sha256(rows[:, np.lexsort(rows)].astype("<f8").tobytes()).hexdigest()


def _version(action: str, data: Data, origin: Data, reason: str, who: str) -> VersionRow:
    return VersionRow(
        action=action,
        reason=reason,
        source=clean_text(origin.source[:255], "The file's name"),
        fingerprint=fingerprint(data),
        unfilled=origin.unfilled,
        results=data.to_dict(),
        at=timestamp(),
        who=who,
    )
