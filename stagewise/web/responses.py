"""Pages, downloads and refusals."""

import re
import secrets
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response

from stagewise.display import Section
from stagewise.errors import ConflictError, NotFoundError, Notice, StagewiseError, StoreError
from stagewise.models.families import FAMILIES
from stagewise.options.declaration import with_parts
from stagewise.options.groups import Grouping
from stagewise.options.model import ModelOptions
from stagewise.options.protocol import ProtocolRules
from stagewise.options.reading import ReadOptions
from stagewise.options.study import Aim, Analysis, GoalOptions
from stagewise.report.document import environment
from stagewise.tables.writing import file_stem

_TEMPLATES = environment(Path(__file__).parent / "templates")
_TEMPLATES.globals["new_key"] = secrets.token_hex
_OWNERS = ReadOptions, ProtocolRules, ModelOptions, GoalOptions, Analysis, Aim, Grouping
_TEMPLATES.globals["options"] = {owner.__name__: dict(with_parts(owner)) for owner in _OWNERS}
_TEMPLATES.globals["families"] = FAMILIES

FIELD_LABELS = {
    **{
        (option.flag or name).replace("_", "-"): option.label
        for owner in _OWNERS
        for name, option in with_parts(owner)
        if option.label
    },
    "again": "This is a new run",
    "n": "Subjects",
}
"""The page's field for each command-line option that a message may name."""
_TEMPLATES.globals["labels"] = FIELD_LABELS
_COMMAND_HINT = re.compile(r"; see study show| See `study list`.*`| \(`stagewise study amend .*`\)")


def in_page_words(message: str) -> str:
    def label(option: re.Match[str]) -> str:
        return f"“{FIELD_LABELS[option[1]]}”" if option[1] in FIELD_LABELS else option[0]

    message = message.replace("use --variation estimate", "set --variation to “may differ”")
    return re.sub(r"--([a-z-]+)", label, _COMMAND_HINT.sub("", message).replace("`", ""))


def _body(section: Section) -> Markup:
    """Advice names a command's options, which on the page are fields."""

    def reworded(block: Any) -> Any:
        if isinstance(block, Notice):
            return replace(block, message=in_page_words(block.message))
        return in_page_words(block) if isinstance(block, str) else block

    return Markup(Section(section.title, [*map(reworded, section.blocks)]).body_html())


_TEMPLATES.filters |= {"worded": in_page_words, "body": _body}


def page(
    template: str, error: StagewiseError | None = None, status: int | None = None, **values: Any
) -> HTMLResponse:
    message = in_page_words(str(error or ""))
    text = _TEMPLATES.get_template(template).render(error=message, **values)
    return HTMLResponse(
        text.encode(errors="replace"), status or (status_of(error) if error else 200)
    )


def see(place: str) -> RedirectResponse:
    """After a change, so that reloading the page repeats nothing."""
    return RedirectResponse(place, 303)


def download(text: str, study: str, ending: str, kind: str) -> Response:
    attachment = f'attachment; filename="{file_stem(study)}{ending}"'
    return Response(text, headers={"Content-Disposition": attachment}, media_type=kind)


def status_of(error: StagewiseError) -> int:
    codes = {NotFoundError: 404, ConflictError: 409, StoreError: 503}
    return next((code for kind, code in codes.items() if isinstance(error, kind)), 422)


def is_api(request: Request) -> bool:
    return bool(request.scope["path"].startswith(("/api/", "/openapi.json")))


def refusal(
    request: Request, status: int, message: str, headers: Mapping[str, str] | None = None
) -> Response:
    if is_api(request):
        return JSONResponse({"detail": message.encode(errors="replace").decode()}, status, headers)
    return page("refusal.html", StagewiseError(message), status)
