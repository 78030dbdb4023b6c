"""One subject at a time: one action records its result and gives the next dose."""

from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, Response

from stagewise.data import Data
from stagewise.errors import ConflictError, StagewiseError
from stagewise.report.overview import Overview
from stagewise.store.records import PlanRecord, StageRecord
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study
from stagewise.web.forms import Form, TheStudy
from stagewise.web.responses import page, see

router = APIRouter()
_SHOWN = 8


@dataclass(frozen=True)
class Bench:
    state: Snapshot

    @property
    def next(self) -> PlanRecord | None:
        record = self.state.current_plan
        return record if record and record.plan.n == 1 and not self.state.archived else None

    @property
    def shots(self) -> list[StageRecord]:
        """Those that came from a plan for one subject, the latest first."""
        found = []
        for stage in reversed(self.state.counted_stages):
            if len(stage.data) > 1 or not stage.plan or self.state.plan(stage.plan).body["n"] != 1:
                break
            found.append(stage)
        return found


def _page(study: Study, error: StagewiseError | None = None) -> Response:
    view = Overview.of(state := study.snapshot())
    return page(
        "shots.html", error, study=study, state=state, view=view, bench=Bench(state), most=_SHOWN
    )


@router.get("/studies/{study_id}/shots")
def shots(study: TheStudy) -> Response:
    return _page(study)


@router.post("/studies/{study_id}/shots")
def record(study: TheStudy, form: Form) -> Response:
    state = study.snapshot()
    try:
        answered = state.plan(form.small_number("plan") or 0)
        if (response := form.number("response", "The result")) is None:
            raise StagewiseError("There is no result to record. Type it in.")
        plan = answered.plan
        data = Data(
            plan.doses, plan.protocol.exposure, [response], group=plan.groups, sheet=plan.sheet
        )
        if answered is not Bench(state).next and not (
            answered.stage and state.stage(answered.stage).data == data
        ):
            raise ConflictError(
                "That dose is no longer the one to run, so nothing was recorded. Check the list of "
                "results, and undo the last if it is wrong."
            )
        study.record(data, who=form.who, key=f"shot {plan.sheet}")
        _go_on(study, answered, form.who, unless_done=not state.progress.done)
    except StagewiseError as error:
        return _page(study, error)
    return see(f"/studies/{study.id}/shots")


@router.post("/studies/{study_id}/shots/undo")
def undo(study: TheStudy, form: Form) -> Response:
    """The form names the stage, so that a double click undoes only one."""
    state = study.snapshot()
    for last in Bench(state).shots[:1]:
        if last.number == form.small_number("stage"):
            study.void(last.number, reason="Undone at the bench", who=form.who)
            _go_on(study, state.plan(last.plan or 0), form.who, unless_done=False, again=True)
    return see(f"/studies/{study.id}/shots")


def _go_on(
    study: Study, after: PlanRecord, who: str, *, unless_done: bool, again: bool = False
) -> None:
    state = study.snapshot()
    if state.current_plan or (unless_done and state.progress.done):
        return
    plan = after.plan
    # An undone shot's own dose comes back, even if that was planned from a guess.
    guess: Any = plan.design.at if again and plan.basis == "guess" else None
    study.plan(1, guess=guess, who=who, key=f"after {state.revision}", protocol=plan.protocol)
