"""The pages for setting a study up, following it, and planning its stages."""

import json
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response

from stagewise.errors import StagewiseError
from stagewise.planning.sizing import FIRST_STAGE, allowed_size, stage_size
from stagewise.report.document import report_html
from stagewise.scheduling.schedules import Schedules, schedule_table
from stagewise.store.snapshot import Snapshot
from stagewise.store.store import Store
from stagewise.store.study import Study
from stagewise.tables.bench_sheet import bench_sheet, sheet_rows
from stagewise.web import study_form
from stagewise.web.forms import Fields, Form, TheStore, TheStudy, typed
from stagewise.web.responses import download, page, see

router = APIRouter()


@router.get("/")
def home(store: TheStore) -> Response:
    return page("home.html", studies=store.studies(), **_schedules(store))


def _schedules(store: Store, name: str | None = None) -> dict[str, Any]:
    schedules = Schedules(store)
    found = schedules.all(name)
    return {"schedules": found and schedule_table(found), "runs": schedules.log(name, last=5)}


def _settings_page(
    form: Fields, study: Study | None = None, error: StagewiseError | None = None
) -> Response:
    aims, curves = study_form.AIMS, study_form.binary_curves()
    return page("settings.html", error, form=form, study=study, aims=aims, curves=curves)


@router.get("/studies/new")
def new_study() -> Response:
    return _settings_page(study_form.blank())


@router.post("/studies/new")
def create_study(store: TheStore, form: Form) -> Response:
    try:
        settings = study_form.settings_from(form)
        study = store.create(form.text("name"), who=form.who, key=form.text("key"), **settings)
    except StagewiseError as error:
        return _settings_page(form, error=error)
    return see(f"/studies/{study.id}")


@router.get("/studies/{study_id}/settings")
def settings(study: TheStudy) -> Response:
    return _settings_page(study_form.fields_for(study.settings), study)


@router.post("/studies/{study_id}/settings")
def change_settings(study: TheStudy, form: Form) -> Response:
    try:
        study.set(reason=form.text("reason"), who=form.who, **study_form.settings_from(form))
    except StagewiseError as error:
        return _settings_page(form, study, error)
    return see(f"/studies/{study.id}")


@router.get("/studies/{study_id}")
def overview(store: TheStore, study: TheStudy, saved: int | None = None) -> Response:
    state = study.snapshot()
    form = Fields.of(n=_suggested_size(state), **typed(state.settings.protocol))
    return _study_page(store, study, state, form, saved=saved)


def _study_page(
    store: Store,
    study: Study,
    state: Snapshot,
    form: Fields,
    error: StagewiseError | None = None,
    saved: int | None = None,
) -> Response:
    schedules = _schedules(store, study.name)
    return page("study.html", error, study=study, state=state, form=form, saved=saved, **schedules)


def _suggested_size(state: Snapshot) -> int:
    """What the goal needs or, with no goal to go by, as many as last time."""
    planner, last = state.planner, state.last_stage_size
    with suppress(StagewiseError):
        return stage_size(state.progress, planner, last)
    return allowed_size(planner, last or FIRST_STAGE)


@router.post("/studies/{study_id}/plans")
def plan_stage(store: TheStore, study: TheStudy, form: Form) -> Response:
    state = study.snapshot()
    try:
        n: Any = form.number("n", "The number of subjects")
        guess = study_form.guess_from(form, state.settings.model)
        rules = study_form.rules_from(form)
        # A double click repeats the key. Going back and changing the form makes a new request.
        key = f"{form.values} {state.revision}"
        study.plan(n, guess=guess, who=form.who, key=key, **rules)
    except StagewiseError as error:
        return _study_page(store, study, state, form, error)
    return see(f"/studies/{study.id}")


@router.get("/studies/{study_id}/plans/{number}/sheet")
def printed_sheet(study: TheStudy, number: int) -> Response:
    state = study.snapshot()
    record = state.plan(number)
    return page("sheet.html", study=study, state=state, record=record, rows=sheet_rows(record.plan))


@router.get("/studies/{study_id}/plans/{number}/sheet.csv")
def sheet_file(study: TheStudy, number: int) -> Response:
    sheet = bench_sheet(study.snapshot().plan(number).plan)
    return download(sheet, study.name, f"-plan-{number}.csv", "text/csv")


@router.get("/studies/{study_id}/plans/{number}/proof")
def proof(study: TheStudy, number: int) -> Response:
    return page("proof.html", study=study, record=study.snapshot().plan(number))


@router.get("/studies/{study_id}/report.html")
def report(study: TheStudy) -> Response:
    return download(report_html(study), study.name, "-report.html", "text/html")


@router.get("/studies/{study_id}/data.csv")
def data(study: TheStudy) -> Response:
    return download(study.to_csv(), study.name, "-data.csv", "text/csv")


@router.get("/studies/{study_id}/study.json")
def export(study: TheStudy) -> Response:
    return download(json.dumps(study.export(), indent=1), study.name, ".json", "application/json")
