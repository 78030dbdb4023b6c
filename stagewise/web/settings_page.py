"""Starting a study, changing its settings, and putting it away."""

import json
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response

from stagewise.display import listing
from stagewise.errors import ConflictError, StagewiseError
from stagewise.options.details import Details
from stagewise.store.settings import Settings
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study
from stagewise.web import study_form
from stagewise.web.forms import Fields, Form, TheStore, TheStudy, typed
from stagewise.web.responses import page, see

router = APIRouter()


def _page(
    form: Fields, study: Study | None = None, error: StagewiseError | None = None
) -> Response:
    aims, curves = study_form.AIMS, study_form.curves()
    return page("settings.html", error, form=form, study=study, aims=aims, curves=curves)


@router.get("/studies/new")
def new_study() -> Response:
    return _page(study_form.blank())


@router.post("/studies/new")
def create_study(store: TheStore, form: Form) -> Response:
    try:
        settings = study_form.settings_from(form) | form.options(Details)
        if settings["variation"] == "estimate":
            settings["variation"] = study_form.usual_variation(
                settings["model"], settings["groups"] or ()
            )
        study = store.create(form.text("name"), who=form.who, key=form.text("key"), **settings)
    except StagewiseError as error:
        return _page(form, error=error)
    return see(f"/studies/{study.id}")


def _texts(name: str, settings: Settings, details: Details) -> dict[str, str]:
    """The fields in one spelling, so that they can be compared."""
    return study_form.fields_for(settings).filled() | typed(details) | {"name": name}


def _as_stored(state: Snapshot) -> dict[str, str]:
    return _texts(state.name, state.settings, state.details)


@router.get("/studies/{study_id}/settings")
def settings(study: TheStudy) -> Response:
    stored = _as_stored(study.snapshot())
    return _page(Fields.of(**stored, opened_with=json.dumps(stored)), study)


@router.post("/studies/{study_id}/settings")
def change_settings(study: TheStudy, form: Form) -> Response:
    """Only what was changed in this form is saved, so that another tab's changes stand."""
    state, signed = study.snapshot(), {"reason": form.text("reason"), "who": form.who}
    try:
        entered = (
            state.settings_with(study_form.settings_from(form)),
            Details(**form.options(Details)),
        )
        now, mine = _as_stored(state), _texts(form.text("name") or state.name, *entered)
        before = _opened_with(form) or now
        edits = {k: mine.get(k, "") for k in before | mine if before.get(k) != mine.get(k)}
        form = Fields.of(**now | edits, **signed, opened_with=json.dumps(now))
        if clashes := [
            k for k, text in edits.items() if now.get(k, "") not in (before.get(k, ""), text)
        ]:
            theirs = listing(f"{k.replace('_', ' ')} to “{now.get(k, '')}”" for k in clashes)
            raise ConflictError(
                f"Since this page was opened, someone else set {theirs}. Nothing was saved. To "
                "put yours in its place, save again."
            )
        changes: Any = study_form.settings_from(form) | form.options(Details) | signed
        study.set(name=form.text("name"), revision=state.revision, **changes)
    except StagewiseError as error:
        return _page(form, study, error)
    return see(f"/studies/{study.id}")


def _opened_with(form: Fields) -> dict[str, str]:
    with suppress(ValueError, AttributeError, RecursionError):
        return {name: str(text) for name, text in json.loads(form.text("opened_with")).items()}
    return {}


@router.post("/studies/{study_id}/archive")
def archive(study: TheStudy, form: Form) -> Response:
    study.archive(who=form.who)
    return see(f"/studies/{study.id}")


@router.post("/studies/{study_id}/restore")
def restore(study: TheStudy, form: Form) -> Response:
    study.restore(who=form.who)
    return see(f"/studies/{study.id}")
