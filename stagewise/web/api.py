"""The JSON API, for a LIMS. It answers as the commands do with --json."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request
from fastapi.responses import JSONResponse
from pydantic import ValidationError

from stagewise.data import Data
from stagewise.display import strict_json
from stagewise.errors import NotFoundError, StagewiseError
from stagewise.models import Model
from stagewise.options.study import StudyOptions
from stagewise.planning.goal import Goal
from stagewise.tables.raw_cells import MOST_ROWS, too_large
from stagewise.tables.source import File
from stagewise.web import schemas
from stagewise.web.forms import TheStore, base_name, fields_of
from stagewise.web.uploads import Upload

router = APIRouter(prefix="/api/studies", responses={"4XX": {"model": schemas.Mistake}})
Key = Annotated[
    str | None,
    Header(alias="Idempotency-Key", description="A retry with the same key takes effect once."),
]
_FILE = {"schema": {"type": "string", "format": "binary"}}
_STAGE_BODY = {
    "required": True,
    "content": {
        "application/json": {"schema": schemas.NewStage.model_json_schema()},
        "text/csv": _FILE,
        "application/octet-stream": _FILE,
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"file": _FILE["schema"]}}
        },
    },
}


def _json(body: dict[str, Any], status: int = 200) -> JSONResponse:
    return JSONResponse(strict_json(body), status)


@router.get("", response_model=schemas.Studies)
def list_studies(store: TheStore) -> JSONResponse:
    return _json(store.to_dict())


@router.post("", status_code=201, response_model=schemas.Study)
def create_study(store: TheStore, body: schemas.NewStudy, key: Key = None) -> JSONResponse:
    study = store.create(
        body.name,
        Model(**body.curve()),
        body.dose_range,
        goal=Goal(**body.goal.model_dump()),
        key=key,
        who=body.who,
        **schemas.given(body, StudyOptions),
        **body.rules(),
    )
    return _json(study.snapshot().to_dict(), 201)


async def _results(request: Request) -> bytes | Upload:
    """JSON as its bytes, or a file."""
    kind = request.headers.get("content-type", "").lower()
    if kind.startswith("multipart/"):
        if upload := (await fields_of(request)).upload:
            return upload
        raise StagewiseError('The form has no file. Send one in a field called "file".')
    body = await request.body()
    return body if "json" in kind or body.lstrip().startswith(b"{") else Upload(body, "")


@router.post(
    "/{name:path}/stages",
    status_code=201,
    response_model=schemas.Recorded,
    openapi_extra={"requestBody": _STAGE_BODY},
)
def record_stage(
    store: TheStore,
    name: str,
    results: Annotated[bytes | Upload, Depends(_results)],
    options: Annotated[schemas.FileOptions, Query()],
    key: Key = None,
) -> JSONResponse:
    """Record results, given as JSON or as a file in any form that the command line reads."""
    study = store.open(name)
    signed: schemas.FileOptions | schemas.NewStage = options
    if isinstance(results, Upload):
        label = results.name or base_name(options.name)
        file = File(results.content, label, is_stream=not results.name)
        data = study.read(file, **options.reading())
    else:
        signed = stage = _parsed_stage(results)
        # With a key of its own, a request says for itself that it is not a second copy.
        source = "" if key else "the request"
        rows = stage.dose, stage.n, stage.response
        data = Data(
            *rows, group=stage.group, source=source, unit=stage.unit, sheet=stage.sheet.lower()
        )
    doubts, again = study.question(data), options.again or signed.again
    stages = study.record(data, again=again, note=signed.note, who=signed.who, key=key)
    told = {"read": stages.data.notes, "warnings": [vars(doubt) for doubt in doubts]}
    return _json({**study.snapshot().to_dict(), "recorded": stages, **told}, 201)


def _parsed_stage(body: bytes) -> schemas.NewStage:
    # Counting commas refuses a vast body before it is turned into objects.
    if body.count(b",") <= 4 * MOST_ROWS + 1000:
        try:
            stage = schemas.NewStage.model_validate_json(body)
        except ValidationError as error:
            raise StagewiseError(schemas.fault_in_words(error.errors())) from None
        if len(stage.dose) <= MOST_ROWS:
            return stage
    raise too_large("The request", "it has too many rows")


@router.post("/{name:path}/plans", status_code=201, response_model=schemas.Plan)
def plan_stage(
    store: TheStore, name: str, body: schemas.NewPlan | None = None, key: Key = None
) -> JSONResponse:
    """Plan and store the next stage. The options hold for this plan only."""
    body, study = body or schemas.NewPlan.model_validate({}), store.open(name)
    options = body.model_dump(include={"n", "guess", "criterion", "dose_range", "who"})
    number = study.plan(key=key, **options, **body.rules()).number
    # The stored plan, so that a retry gets the very same answer.
    return _json(study.snapshot().plan(number or 0).body, 201)


@router.get("/{name:path}/plans", response_model=schemas.Plans)
def list_plans(store: TheStore, name: str) -> JSONResponse:
    """Every plan, oldest first. The last is the one to run, unless it is `out_of_date`."""
    try:
        return show_study(store, f"{name}/plans")  # A study's own name may end like this.
    except NotFoundError:
        return _json({"plans": [plan.to_dict() for plan in store.open(name).snapshot().plans]})


@router.get("/{name:path}", response_model=schemas.Study)
def show_study(store: TheStore, name: str) -> JSONResponse:
    return _json(store.open(name).snapshot().to_dict())
