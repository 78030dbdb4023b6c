"""The sheet that goes to the bench empty, and comes back as a stage's results."""

import hashlib
import re
from pathlib import Path
from typing import Any, NamedTuple

from stagewise.errors import StagewiseError
from stagewise.planning.plan import Plan
from stagewise.tables.raw_cells import MOST_ROWS
from stagewise.tables.writing import csv_text, unused_name, write_atomically

CODE = re.compile(r"plan\d{1,9}-[a-z]{6}", re.IGNORECASE)
"""A sheet's code. No spreadsheet takes it for a number or a date, or counts it up when dragged."""
_BLANK = re.compile(
    rb"dose,n,(sheet,)?responses\r?\n([-+.e\d]+,[-+.e\d]+,(plan[\w-]+,)?\r?\n)*"
    rb'|group,dose,n,(sheet,)?responses\r?\n(([^,"\n]+|"[^"\n]+"),[-+.e\d]+,[-+.e\d]+,(plan[\w-]+,)?\r?\n)*'
)
_LARGEST = 2**26
_LETTERS = "bcdfghjkmnpqrstvwxz"
"""No vowels, so no words."""


def sheet_code(number: int, at: str, who: str) -> str:
    """The code of the plan with this number, stored at that moment by that person."""
    digest = hashlib.sha256(f"{number} {at} {who}".encode()).digest()
    return f"plan{number}-" + "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:6])


class SheetRow(NamedTuple):
    dose: float
    n: float
    group: str


def sheet_rows(plan: Plan) -> list[SheetRow]:
    """A row a vessel if those may differ, and always a row a measurement.

    Otherwise yes-or-no data have a row a dose, and counts a row a subject.
    """
    family = plan.model.family
    if family.has_ceiling and not plan.vessel:
        return [SheetRow(dose, count, group) for group, dose, count in plan.rows]
    size = 1 if family.has_scale else plan.vessel or 1
    if plan.n > MOST_ROWS * size:
        raise StagewiseError(
            f"A bench sheet holds at most {MOST_ROWS:,} rows. Plan a smaller stage."
        )
    n = size * plan.protocol.exposure
    return [
        SheetRow(dose, n, group) for group, dose, count in plan.rows for _ in range(count // size)
    ]


def bench_sheet(plan: Plan) -> str:
    """A stored plan's code is on every row, where sorting and copying cannot part it from them."""
    code, named = [plan.sheet] * bool(plan.sheet), plan.groups is not None
    header = [*["group"] * named, "dose", "n", *["sheet"] * len(code), "responses"]
    rows: Any = ((*[group] * named, dose, n, *code, "") for dose, n, group in sheet_rows(plan))
    return csv_text(header, rows)


def write_sheet(path: Path, plan: Plan) -> Path | None:
    """Write a bench sheet. A file of that name may hold results, so unless it is a blank sheet
    it is moved aside. Returns where to."""
    sheet, kept = bench_sheet(plan), None
    try:
        if _holds_something(path):
            kept = path.rename(unused_name(path))
    except OSError as error:
        raise StagewiseError(
            f"Cannot write {path}: {error.strerror}. Close it, or choose another name."
        ) from None
    try:
        write_atomically(path, sheet)
    except StagewiseError:
        if kept:
            kept.rename(path)
        raise
    return kept


def _holds_something(path: Path) -> bool:
    """Whether there is a file that is neither empty nor a blank bench sheet."""
    size = path.stat().st_size if path.exists() else 0
    return size > _LARGEST or (size > 0 and not _BLANK.fullmatch(path.read_bytes()))
