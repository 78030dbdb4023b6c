"""The pages for results: enter them, see what was read, save them, correct them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response

from stagewise.data import Data
from stagewise.display import exact
from stagewise.errors import ConflictError, StagewiseError
from stagewise.options.reading import ReadOptions
from stagewise.store.damage import fingerprint
from stagewise.store.records import rows_of
from stagewise.store.repeats import RepeatError
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study
from stagewise.tables.bench_sheet import sheet_rows
from stagewise.tables.reader import read_file, read_rows
from stagewise.tables.source import File
from stagewise.web.forms import MOST_TYPED_ROWS, Fields, Form, TheStudy
from stagewise.web.responses import page, see
from stagewise.web.uploads import Uploads

router = APIRouter()
_CELLS = ("dose", "n", "response", "group")
_FEWEST_ROWS = 8


def _filled(rows: Sequence[Sequence[Any]], **values: object) -> Fields:
    """A form whose table holds `rows`, unless they are too many to type."""
    form = Fields.of(**values)
    if len(rows) <= MOST_TYPED_ROWS - 2:
        columns = zip(_CELLS, zip(*rows, strict=True), strict=False)
        form.values |= {
            name: [v if isinstance(v, str) else exact(v) for v in column]
            for name, column in columns
        }
    return form


def _typed_rows(form: Fields, state: Snapshot) -> list[list[str]]:
    doses, *others = (form.values.get(name, []) for name in _CELLS[: 3 + bool(state.groups)])
    return [
        [dose, *("".join(column[row : row + 1]) for column in others)]
        for row, dose in enumerate(doses)
    ]


def _results_page(
    study: Study,
    state: Snapshot,
    stage: int | None,
    form: Fields,
    error: StagewiseError | None = None,
    data: Data | None = None,
) -> Response:
    rows = _typed_rows(form, state)
    spare = max(_FEWEST_ROWS * (not rows), 2 * bool(rows and rows[-1][0]))
    return page(
        "results.html",
        error,
        study=study,
        state=state,
        stage=stage and state.stage(stage),
        form=form,
        rows=(rows + [[""] * len(_CELLS)] * spare)[:MOST_TYPED_ROWS],
        data=data,
        seen=data and fingerprint(data),
        doubts=state.question(data) if data and not stage else [],
        may_repeat=isinstance(error, ConflictError) and not stage,
        earlier=error.stage if isinstance(error, RepeatError) else None,
    )


@router.get("/studies/{study_id}/results")
def enter_results(study: TheStudy, plan: int | None = None, shuffle: bool = False) -> Response:
    state = study.snapshot()
    if not (record := state.plan(plan) if plan else state.current_plan):
        return _results_page(study, state, None, Fields())
    planned = sheet_rows(record.plan, by_vessel=True, shuffle=shuffle)
    rows = [(dose, n, "", group) for dose, n, group in planned]
    other = f"?plan={record.number}" + "&shuffle=true" * (not shuffle)
    return _results_page(study, state, None, _filled(rows, sheet=record.sheet, other_order=other))


@router.get("/studies/{study_id}/stages/{stage}")
def correct_results(study: TheStudy, stage: int) -> Response:
    state = study.snapshot()
    data = state.stage(stage).data
    form = _filled(rows_of(data), revision=state.revision, has_sd="yes" * (data.sd is not None))
    return _results_page(study, state, stage, form)


@router.post("/studies/{study_id}/results")
def record(request: Request, study: TheStudy, form: Form) -> Response:
    return _check_or_save(study, None, form, request.app.state.uploads)


@router.post("/studies/{study_id}/stages/{stage}")
def amend(request: Request, study: TheStudy, stage: int, form: Form) -> Response:
    return _check_or_save(study, stage, form, request.app.state.uploads)


def _check_or_save(study: Study, stage: int | None, form: Fields, uploads: Uploads) -> Response:
    """Results are saved only if they are the very ones that the last page showed."""
    state, data = study.snapshot(), None
    if form.upload:
        form.values |= {"ticket": [uploads.keep(form.upload)], "file_name": [form.upload.name]}
    way = form.text("check") or form.text("way")
    form.values["way"] = [way]
    try:
        read = _read(way, form, state, uploads)
        state.check_groups(read, replacing=stage)
        data = read.in_unit(state.unit)
        if "save" in form.values and form.text("seen") == fingerprint(data):
            return see(f"/studies/{study.id}?saved={_save(study, state, stage, form, data)}")
    except StagewiseError as error:
        if stage and isinstance(error, ConflictError):
            form.values["revision"] = [str(state.revision)]
        return _results_page(study, state, stage, form, error, data)
    return _results_page(study, state, stage, form, data=data)


def _read(way: str, form: Fields, state: Snapshot, uploads: Uploads) -> Data:
    model, groups = state.settings.model, state.expected_groups
    if way == "table":
        data = read_rows(_typed_rows(form, state), "the table", model, groups)
        if form.text("has_sd"):
            raise StagewiseError(
                "This stage has SDs, which the table would lose. Paste or upload it instead."
            )
        return replace(data, sheet=form.text("sheet"))
    options: Any = form.options(ReadOptions)
    if way == "paste":
        options["encoding"] = None
        pasted = form.raw("paste").encode(errors="replace")
        return read_file(File(pasted, "the pasted text", is_stream=True), model, groups, **options)
    if not (upload := uploads.get(form.text("ticket"))):
        raise StagewiseError("There is no file to read. Choose one.")
    return read_file(File(*upload), model, groups, **options)


def _save(study: Study, state: Snapshot, stage: int | None, form: Fields, data: Data) -> int:
    reason, instead = form.text("reason"), form.small_number("save")
    if stage is None and not instead:
        return _record(study, state, form, data)
    stage = stage or instead or 0
    if not state.stage(stage).was_amended_to(data):
        reason = reason or "Corrected at entry" * bool(instead)
        since = form.small_number("revision")
        study.amend(stage, data, reason=reason, who=form.who, revision=since)
    return stage


def _record(study: Study, state: Snapshot, form: Fields, data: Data) -> int:
    """A form's key comes back with other results when someone goes Back, corrects and saves."""
    key, again = form.text("key"), bool(form.text("again"))
    earlier = [state.stage(number) for number in study.recorded_with(key)]
    if earlier and Data.of_stages([stage.versions[0].data for stage in earlier]) != Data.of_stages(
        data.by_stage()
    ):
        if not again and not earlier[-1].voided:
            number = earlier[-1].number
            raise RepeatError(
                f"This form was already saved, as stage {number}. Correct that stage with these "
                "results; or, if they are a new run, tick --again.",
                number,
            )
        key += f" {fingerprint(data)}"
    return study.record(data, again=again, note=form.text("reason"), who=form.who, key=key)[-1]


@router.get("/studies/{study_id}/stages/{stage}/void")
def confirm_void(study: TheStudy, stage: int) -> Response:
    state = study.snapshot()
    return page("void.html", study=study, state=state, stage=state.stage(stage), form=Fields())


@router.post("/studies/{study_id}/stages/{stage}/void")
def void(study: TheStudy, stage: int, form: Form) -> Response:
    state = study.snapshot()
    record = state.stage(stage)
    try:
        study.void(stage, reason=form.text("reason"), who=form.who)
    except ConflictError:
        pass  # It is void already, as after a double click.
    except StagewiseError as error:
        return page("void.html", error, study=study, state=state, stage=record, form=form)
    return see(f"/studies/{study.id}")
