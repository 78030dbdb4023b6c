"""A stored study. It keeps nothing in memory, so several programs can work on it at once."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Unpack

from sqlalchemy.orm import Session

from stagewise.data import Data
from stagewise.design.criteria import Criterion
from stagewise.display import Displayed, Section
from stagewise.errors import ConflictError, Notice, clean_text, whole_number
from stagewise.fitting.fit import Fit
from stagewise.fitting.groups.fits import GroupFits
from stagewise.models import Guess, Model
from stagewise.options.declaration import documenting, taken_from
from stagewise.options.details import Details
from stagewise.options.protocol import Rules, WholeProtocol
from stagewise.options.reading import ReadOptions
from stagewise.options.study import StudyKeywords, StudyOptions
from stagewise.planning.goal import Goal, Progress
from stagewise.planning.plan import Plan
from stagewise.planning.protocol import Protocol
from stagewise.store import transfer
from stagewise.store.damage import fingerprint
from stagewise.store.database import Database
from stagewise.store.labels import check_not_archived, relabel
from stagewise.store.receipts import keep_receipt, receipt
from stagewise.store.repeats import stage_to_complete
from stagewise.store.rows import StudyRows, settings_row
from stagewise.store.schema import (
    Json,
    StudyRow,
)
from stagewise.store.settings import Settings, signature, study_name
from stagewise.store.snapshot import Snapshot
from stagewise.store.study_planning import next_plan
from stagewise.tables.reader import as_data, read_file
from stagewise.tables.source import File, Source, opened


class Changes(StudyKeywords, total=False):
    model: Model
    dose_range: tuple[float, float]
    criterion: str
    goal: Goal | None
    name: str
    archived: bool


class Recorded(list[int]):
    """The numbers of the stages that were recorded, or of the one that was `completed`.

    `data` is what was stored, with notes on how it was read and converted.
    """

    def __init__(self, stages: Iterable[int], data: Data, *, completed: bool = False) -> None:
        super().__init__(stages)
        self.data, self.completed = data, completed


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

    @contextmanager
    def _writing(self) -> Iterator[Session]:
        with self._database.session(write=True) as session:
            check_not_archived(session, self.id)
            yield session

    def rename(self, name: str, *, reason: str = "", who: str | None = None) -> "Study":
        """Give it another name. Its sheets and schedules stay its own. Returns the renamed study.

        Args:
            name: One that no other study in the store has.
            reason: Why, for the history.
            who: Who signs it; by default, the login name.

        >>> study.rename("moths").name
        'moths'
        """
        with self._database.session(write=True) as session:
            relabel(session, self.id, reason, who, name=study_name(name))
        return replace(self, name=study_name(name))

    def archive(self, *, reason: str = "", who: str | None = None) -> None:
        """Put it away: it can still be read, but is not listed, changed or replanned.

        Args:
            reason: Why, for the history.
            who: Who signs it; by default, the login name.

        >>> study.archive()
        >>> store.studies()
        []
        """
        with self._database.session(write=True) as session:
            relabel(session, self.id, reason, who, archived=True)

    def restore(self, *, reason: str = "", who: str | None = None) -> None:
        """Bring it back from the archive.

        Args:
            reason: Why, for the history.
            who: Who signs it; by default, the login name.

        >>> study.restore()
        >>> study.snapshot().archived
        False
        """
        with self._database.session(write=True) as session:
            relabel(session, self.id, reason, who, archived=False)

    @property
    def settings(self) -> Settings:
        with self._database.session() as session:
            return StudyRows(session, self.id).settings()

    @property
    def data(self) -> Data:
        """The results of every stage that is not void, as last corrected."""
        return self.snapshot().data

    def fit(self) -> Fit | GroupFits:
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
    ) -> Recorded:
        """Record a stage, or several if the rows have stage numbers. Returns their numbers.

        Doses in another unit are converted. A bench sheet that was recorded half filled completes
        its own stage.

        Args:
            data: `Data`, or a pandas DataFrame.
            again: Record a file's results although they look like an earlier stage. By default they
                are refused.
            note: Text to keep with the stage.
            who: Who signs it; by default, the login name.
            key: Any text. However often the call is repeated with it, it takes effect once.

        >>> study.record(sw.Data([43], 60, [52]))
        [2]
        """
        data = self._as_data(data)
        note, who = clean_text(note, "The note"), signature(who)
        request = f"record {fingerprint(data)}"
        with self._writing() as session:
            if answer := receipt(session, self.id, key, request):
                return Recorded(answer["stages"], data)
            (rows := StudyRows(session, self.id)).check(data)
            is_plain = not (data.source or data.unit or data.sheet or rows.has_groups(data))
            if state := None if is_plain else Snapshot.load(session, self.id):
                state.check_groups(data)
            data = data.in_unit(state.unit) if state else data
            half = stage_to_complete(state, data) if state and data.source and not again else None
            if half:
                rows.replace_stage(half, "amended", data, note or "The sheet was completed", who)
                recorded = Recorded([half], data, completed=True)
            else:
                answered = state.plan_for(data) if state else None
                plan = answered.number if answered else rows.current_plan()
                recorded = Recorded(rows.add_stages(data, plan, note, who), data)
            keep_receipt(session, self.id, key, request, {"stages": list(recorded)})
        return recorded

    def read(self, source: Source | File, **options: Unpack[ReadOptions]) -> Data:
        """Read a file as `sw.read` does, with its options, for this study's model and groups."""
        file, state = source if isinstance(source, File) else opened(source), self.snapshot()
        return read_file(file, state.settings.model, state.expected_groups, **options)

    def _as_data(self, data: Any) -> Data:
        if isinstance(data, Data):
            return data
        state = self.snapshot()
        return as_data(data, state.settings.model, state.expected_groups)

    def recorded_with(self, key: str) -> list[int]:
        """The stages that `record` made when it was given this key."""
        with self._database.session() as session:
            return list((receipt(session, self.id, key, None) or {}).get("stages", ()))

    def question(self, data: Data | Any) -> list[Notice]:
        """Before recording: results so far from what was expected that they may be mistyped.

        Args:
            data: `Data`, or a pandas DataFrame.

        >>> [notice.code for notice in study.question(sw.Data([43], 60, [5]))]
        ['unexpected-result']
        """
        state = self.snapshot()
        return state.question(as_data(data, state.settings.model, state.expected_groups))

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

        Args:
            stage: Its number, from 1.
            data: `Data`, or a pandas DataFrame.
            reason: Why, for the history.
            who: Who signs it; by default, the login name.
            revision: That of the snapshot that was corrected. If given, the correction is refused
                when the study has changed since.

        >>> study.amend(1, sw.Data([2, 8], 20, [3, 10]), reason="recounted")
        >>> study.data.subjects
        40
        """
        self._correct(stage, self._as_data(data), reason, who, revision)

    def void(self, stage: int, *, reason: str, who: str | None = None) -> None:
        """Leave a stage out of every fit and plan, keeping its results.

        Args:
            stage: Its number, from 1.
            reason: Why, for the history.
            who: Who signs it; by default, the login name.

        >>> study.void(1, reason="wrong stock")
        >>> study.fit().status
        'no-data'
        """
        self._correct(stage, None, reason, who, None)

    def _correct(
        self, stage: int, data: Data | None, reason: str, who: str | None, revision: int | None
    ) -> None:
        stage = whole_number(stage, "The stage's number")
        reason = clean_text(reason, "A reason", required=True)
        with self._writing() as session:
            state = Snapshot.load(session, self.id)
            record = state.stage(stage)
            if data is None and record.voided:
                raise ConflictError(f"Stage {stage} is void already. To restore it, amend it.")
            if data is not None:
                StudyRows(session, self.id).check(data)
                state.check_groups(data, replacing=stage)
                data = data.in_unit(state.unit)
                if data == record.data and not record.voided:
                    raise ConflictError(
                        f"Stage {stage} already has these results. Nothing was changed."
                    )
            _check_unchanged(state, revision)
            action, kept = ("voided", record.data) if data is None else ("amended", data)
            StudyRows(session, self.id).replace_stage(stage, action, kept, reason, signature(who))

    @documenting(StudyOptions, Details, WholeProtocol, Protocol)
    def set(
        self,
        *,
        reason: str = "",
        who: str | None = None,
        revision: int | None = None,
        **changes: Unpack[Changes],
    ) -> Settings:
        """Change some settings. The earlier ones stay in the history, and None clears one.

        Args:
            reason: Why, for the history.
            who: Who signs it; by default, the login name.
            revision: That of the snapshot that was changed. If given, the change is refused when
                the study has changed since.
            name: A new name.
            archived: Whether it is in the archive.
            model: The curve.
            dose_range: The lowest and highest dose that can be run, in dose units.
            goal: When the study is done.
            (options)

        >>> study.set(block=5, goal=sw.Goal(ratio=2), reason="cages of five").protocol.block
        5
        """
        given: dict[str, Any] = dict(changes)
        label: dict[str, Any] = {
            key: given.pop(key) for key in ("name", "archived") if key in given
        }
        label |= taken_from(given, Details)
        with self._database.session(write=True) as session:
            before = Snapshot.load(session, self.id)
            _check_unchanged(before, revision)
            settings = before.settings_with(given)
            if (
                before.archived
                and label.get("archived", True)
                and (settings != before.settings or label.keys() - {"name", "archived"})
            ):
                check_not_archived(session, self.id)
            relabel(session, self.id, reason, who, **label)
            if settings == before.settings:
                return settings
            session.add(settings_row(self.id, settings, reason, who))
            session.get_one(StudyRow, self.id).revision += 1
        return settings

    @documenting(WholeProtocol, Protocol)
    def plan(
        self,
        n: int | None = None,
        *,
        guess: Guess | tuple[float, float] | None = None,
        criterion: str | Criterion | None = None,
        dose_range: Any = None,
        who: str | None = None,
        key: str | None = None,
        before_storing: Callable[[Plan], object] | None = None,
        **rules: Unpack[Rules],
    ) -> Plan:
        """Plan and store the next stage. The options hold for this plan only.

        Args:
            n: The subjects. By default the goal and the budget size the stage.
            guess: A `Guess` or (α, β), to use in place of the fit.
            criterion: By default, the study's.
            dose_range: In dose units; by default, the study's. Groups may have a dict.
            who: Who signs it; by default, the login name.
            key: Any text. However often the call is repeated with it, it takes effect once.
            before_storing: Gets the numbered plan, as for writing its sheet. If it raises, nothing
                is stored.
            (options)

        >>> study.plan(60, min_doses=3).doses.size
        3
        """
        request = f"plan {(n, guess, str(criterion), dose_range, sorted(rules.items()))!r}"
        if key and (earlier := self._planned_before(key, request)):
            return earlier
        # Planning happens outside the write lock. If the data move meanwhile, it is done again.
        for attempts_left in (2, 1, 0):
            state = self.snapshot()
            plan = next_plan(state, n, guess, criterion, dose_range, dict(rules))
            with self._writing() as session:
                if receipt(session, self.id, key, request):
                    break
                if attempts_left and session.get_one(StudyRow, self.id).revision != state.revision:
                    continue
                plan = StudyRows(session, self.id).add_plan(plan, state.revision, signature(who))
                keep_receipt(session, self.id, key, request, {"plan": plan.number})
                if before_storing:
                    session.flush()
                    before_storing(plan)
                return plan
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
        return transfer.results_csv(self.snapshot())


def _check_unchanged(state: Snapshot, revision: int | None) -> None:
    if revision not in (None, state.revision):
        raise ConflictError(
            "The study was changed by someone else meanwhile. Look at it again, then retry."
        )
