"""Read results from a file as a lab saves it, or say what is ambiguous and what settles it."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Unpack

import numpy as np

from stagewise.arrays import Array, quietly
from stagewise.data import LARGEST, Data, first_fault
from stagewise.display import listing, plural
from stagewise.errors import StagewiseError, one_of, positive_number
from stagewise.models import Model
from stagewise.tables import rows, values
from stagewise.tables.cells import is_value
from stagewise.tables.columns import (
    Columns,
    ReadOptions,
    choose,
    choose_design,
    response_names,
    single_names,
)
from stagewise.tables.grid import MOST_BYTES, Grid, check_extent, too_large
from stagewise.tables.headers import Header, Role
from stagewise.tables.table import NoResultsError, Table
from stagewise.tables.text import text_grid
from stagewise.tables.workbook import cell_text, is_workbook, workbook_grids

Source = str | os.PathLike[str] | IO[Any]
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read(source: Source, model: Model, **options: Unpack[ReadOptions]) -> Data:
    """Read a CSV, TSV, text, xlsx, xls or ods file, an open file, or "-" for standard input.

    The result's `notes` say which columns were read as what.
    """
    return read_bytes(*file_content(source), model, **options)


def read_bytes(content: bytes, name: str, model: Model, **options: Unpack[ReadOptions]) -> Data:
    with _without_collection():
        return _data(_found(content, name, model, options), model, options, name)


def read_rows(body: list[list[str]], name: str, model: Model) -> Data:
    """Doses, subjects and responses as typed into a form, whose first row is row 1."""
    grid = Grid(name, [["dose", "n", "responses"], *body], first_row=0)
    return _data(_table(grid, model, {}), model, {}, name)


def read_design(source: Source, model: Model, **options: Unpack[ReadOptions]) -> Data:
    """Like `read`, but a file with no results gives its doses and counts, with responses of 0."""
    content, name = file_content(source)
    with suppress(NoResultsError):
        return read_bytes(content, name, model, **options)
    table = _found(content, name, model, options)
    columns = choose_design(table, options)
    dose = _doses(table, columns, model, options)
    n = table.numbers(columns.n[0])[0] if columns.n else options.get("subjects") or 1
    counts = columns.n[0] if columns.n else f"{n:g} in every row"
    summary = f"Read {table.name} as a design: dose = {columns.dose}, subjects = {counts}."
    return Data(dose, n, 0 * dose, notes=[summary, *table.notes])


def file_content(source: Source, limit: int = MOST_BYTES) -> tuple[bytes, str]:
    """Up to one byte past the limit, and a name for messages."""
    if source == "-":
        return sys.stdin.buffer.read(limit + 1), "standard input"
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise StagewiseError(f"Give a file or its name to read, not {type(source).__name__}.")
        content = source.read(limit + 1)
        name = Path(str(getattr(source, "name", "the file"))).name
        return content.encode() if isinstance(content, str) else content, name
    path = Path(source)
    try:
        with path.open("rb") as file:
            return file.read(limit + 1), path.name.encode(errors="replace").decode()
    except OSError as error:
        raise StagewiseError(
            f"Cannot read {path}: {error.strerror}. Check the name and the folder."
        ) from None


def _found(content: bytes, name: str, model: Model, options: ReadOptions) -> Table:
    if not isinstance(model, Model):
        raise StagewiseError('Reading needs the Model, as in read("stage1.csv", Model("logit")).')
    if unknown := set(options) - set(known := ReadOptions.__annotations__):
        raise StagewiseError(f'Unknown option "{min(unknown)}". Reading takes: {", ".join(known)}.')
    if len(content) > MOST_BYTES:
        raise too_large(name, "it is over 50 MB")
    if is_workbook(content):
        return _from_workbook(content, name, model, options)
    return _table(text_grid(content, name, options.get("encoding")), model, options)


def as_data(data: Any, model: Model) -> Data:
    """Data as it is, or a pandas DataFrame read by the same rules as a file."""
    if isinstance(data, Data):
        return data
    if not hasattr(data, "itertuples"):
        raise StagewiseError(
            f"Results must be Data or a pandas DataFrame, not {type(data).__name__}. For a file, "
            "use read()."
        )
    check_extent("The DataFrame", *data.shape)
    body = [[cell_text(cell) for cell in row] for row in data.itertuples(index=False)]
    grid = Grid("The DataFrame", [list(map(str, data.columns)), *body])
    return _data(_table(grid, model, {}), model, {}, "")


@contextmanager
def _without_collection() -> Iterator[None]:
    """A million small lists make the cycle collector scan them all, again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _table(grid: Grid, model: Model, options: ReadOptions) -> Table:
    named = [*single_names(options), *response_names(options)]
    return Table.find(grid, model.kind, [str(name) for name in named if name])


def _from_workbook(content: bytes, name: str, model: Model, options: ReadOptions) -> Table:
    grids = workbook_grids(content, name, options.get("worksheet"))
    tables = {title: _table(grid, model, options) for title, grid in grids.items()}
    numeric = [
        title
        for title, table in tables.items()
        if any(sum(map(is_value, row)) > 1 for row in table.rows[:50])
    ]
    dosed = [
        title
        for title in numeric
        if any(header.role == Role.DOSE for header in tables[title].headers)
    ]
    candidates = dosed or numeric or list(tables)[:1]
    if len(candidates) != 1:
        found = (
            f"results on several sheets: {listing(candidates)}"
            if candidates
            else "no visible sheet"
        )
        raise StagewiseError(f"{name} has {found}. Choose one with --worksheet.")
    return tables[candidates[0]]


@quietly
def _data(table: Table, model: Model, options: ReadOptions, source: str) -> Data:
    if not table.rows:
        raise table.error(
            "there are no rows of results. Check that this is the right file, and that it was "
            "saved."
        )
    if (subjects := options.get("subjects")) is not None:
        subjects = positive_number(subjects, "The number of subjects")
    columns = choose(table, model.kind, options)
    dose = _doses(table, columns, model, options)
    others = [header for header in table.headers if header not in columns.used]
    stage_header, stage = _stages(table, others)
    others = [header for header in others if header != stage_header]
    rows.check_one_experiment(
        table, others, dose, staged=bool(stage_header), pool=bool(options.get("pool"))
    )
    n, y, how = values.responses(table, columns, model.kind, subjects)

    # Replicates across columns become rows, in the order of the file.
    origin, n, y = np.repeat(np.arange(dose.size), len(y)), n.T.ravel(), y.T.ravel()
    filled = ~np.isnan(y) & ~((n == 0) & (y == 0))
    if not filled.any():
        empty = table.error("no results are filled in. Enter them first.", header=columns.used[1])
        raise NoResultsError(empty)
    if not filled.all():
        hint = " (a formula with an error, or never calculated, reads as empty)" * (
            ", sheet " in table.name
        )
        table.notes.append(
            f"Left out, with no result: {rows.row_list(table.lines[origin[~filled]])}{hint}."
        )
    origin, n, y = origin[filled], n[filled], y[filled]
    _check(table, columns, model, origin, (dose[origin], n, y))
    summary = f"Read {table.name}: {plural(origin.size, 'result')}; dose = {columns.dose}, {how}"
    summary += f", stage = {stage_header}" * bool(stage_header)
    unused = [
        str(header)
        for header in others
        if header.name and header not in map(table.named, options.get("where") or ())
    ]
    notes = [
        f"{summary}.",
        *([f"Not used: {', '.join(unused[:12])}."] if unused else []),
        *table.notes,
    ]
    return Data(
        dose[origin],
        n,
        y,
        stage=stage[origin],
        notes=notes,
        source=source,
        unfilled=int((~filled).sum()),
    )


def _doses(table: Table, columns: Columns, model: Model, options: ReadOptions) -> Array:
    """Narrow the table to the rows that are wanted, and read their doses."""
    if decimal := options.get("decimal"):
        table.mark = _MARKS[one_of(decimal, _MARKS, "decimal mark")]
    rows.select(table, options.get("where") or {})
    rows.drop_extras(table, columns)
    if not table.rows:
        raise table.error("no row has a dose. Check the column of doses.", header=columns.dose)
    return values.doses(table, columns.dose, model)


def _stages(table: Table, others: list[Header]) -> tuple[Header | None, Array]:
    for header in others:
        if header.role == Role.STAGE and all(
            text.isdecimal() and len(text) < 10 for text in set(table.column(header))
        ):
            return header, table.numbers(header)[0]
    return None, np.ones(len(table.rows))


def _check(
    table: Table, columns: Columns, model: Model, origin: Array, parts: tuple[Array, Array, Array]
) -> None:
    if (missing := np.flatnonzero(np.isnan(parts[1]))).size:
        header = columns.n[0] if columns.n else columns.alive
        raise table.error(
            "there is a result but no number of subjects. Fill it in.", origin[missing[0]], header
        )
    if (huge := np.flatnonzero((np.abs(parts) >= LARGEST).any(axis=0))).size:
        raise table.error("a number is too large to be a result. Correct it.", origin[huge[0]])
    if fault := first_fault(model, *parts):
        involved = [columns.dose] if fault[1].startswith("the dose") else columns.used[1:]
        raise table.error(
            f"{fault[1]}. Check the column{'s' * (len(involved) > 1)} "
            f"{listing(map(str, involved))}.",
            origin[fault[0]],
        )
