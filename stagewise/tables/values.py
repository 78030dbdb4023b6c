"""From chosen columns to doses, subjects and responses."""

import re
from typing import Any

import numpy as np

from stagewise.arrays import Array
from stagewise.display import exact, listing
from stagewise.models import Model
from stagewise.tables import cells
from stagewise.tables.cells import plain
from stagewise.tables.columns import Columns
from stagewise.tables.headers import Header
from stagewise.tables.rows import row_list
from stagewise.tables.table import Table

_OUTCOMES = dict.fromkeys(cells.YES, 1.0) | dict.fromkeys(cells.NO, 0.0)
_FATES = {"dead": 0.0, "died": 0.0, "alive": 1.0, "live": 1.0, "survived": 1.0}
_OUT_OF = re.compile(r"(\d+)\s*/\s*(\d+)")


def doses(table: Table, header: Header, model: Model) -> Array:
    if header.is_log and model.is_log:
        raise table.error(
            "these doses are already logarithms. Use the linear scale.", header=header
        )
    names = {plain(text) for text in set(table.column(header)) if not text[:1].isdigit()}
    controls = dict.fromkeys(filter(cells.CONTROL.fullmatch, names), 0.0)
    dose, _ = table.numbers(header, controls)
    if (empty := np.flatnonzero(np.isnan(dose))).size:
        raise table.error("the dose is missing. Fill it in, or remove the row.", empty[0], header)
    if controls and (header.is_log or dose.min() < 0):
        raise table.error(
            "a control has no place among doses that are logarithms. Give the doses themselves, on "
            "a log scale.",
            header=header,
        )
    for other in table.headers:
        if other != header and (marked := _controls_in(table, other, dose) & (dose != 0)).any():
            dose = np.where(marked, 0, dose)
            table.notes.append(
                f"{other} marks {row_list(table.lines[marked])} as control, so the dose there is "
                "taken as 0."
            )
    return dose


def _controls_in(table: Table, header: Header, dose: Array) -> Array:
    """Rows that a nominal dose or a treatment's name marks as controls, whatever was measured."""
    nominal = "nominal" in header.words and not header.is_log
    if not nominal and not header.words & {"treatment", "group", "type", "label", "sample"}:
        return np.zeros(len(table.rows), dtype=bool)
    texts = table.column(header)
    marks = {
        t
        for t in set(texts)
        if cells.CONTROL.fullmatch(plain(t)) or (nominal and re.fullmatch(r"0[.,]?0*", t))
    }
    marked = np.array([text in marks for text in texts], dtype=bool)
    if nominal:
        return marked
    # A "control" with doses like the others' is a reference strain, not a set of blanks.
    return np.asarray(
        marked & (not marked.all() and dose[marked].max(initial=0) < dose[~marked].min())
    )


def responses(
    table: Table, columns: Columns, kind: str, subjects: float | None
) -> tuple[Array, Array, str]:
    """n and the response, one row for each column of replicates, and how they were read."""
    n: Any = subjects
    if columns.n:
        n = np.array([_counts(table, header, whole=kind != "count") for header in columns.n])
    source = listing(map(str, columns.n)) if columns.n else f"{exact(subjects or 1)} in every row"
    named = listing(map(str, columns.counted))
    if kind == "binary":
        if pair := _out_of(table, columns):
            return pair[1], pair[0], f"responses out of subjects = {named}"
        return _yes_or_no(table, columns, n, source, named)
    if columns.alive:
        raise table.error("survivors are for yes-or-no data. Use --response-column instead.")
    y = np.array([table.numbers(header, whole=kind == "count")[0] for header in columns.responses])
    how = f"{'exposure' if kind == 'count' else 'n'} = {source}, response = {named}"
    return (1.0 if n is None else n) + np.zeros(y.shape), y, how


def _yes_or_no(
    table: Table, columns: Columns, n: Any, source: str, named: str
) -> tuple[Array, Array, str]:
    """`source` and `named` say, for messages, where n and the responses come from."""
    alive = _counts(table, columns.alive)[None] if columns.alive and columns.responses else None
    y = np.array(
        [_tally(table, header, n, named_alive=not columns.responses) for header in columns.counted]
    )
    if alive is not None:
        if n is not None and (wrong := np.flatnonzero(np.abs(n - y - alive)[0] > 0)).size:
            raise table.error(
                f"{named} and {columns.alive} do not add up to {source}. Correct the row, or "
                "choose the subjects with --n-column.",
                wrong[0],
            )
        if n is None:
            n, source = y + alive, f"{named} + {columns.alive}"
    if n is None:
        if (many := np.flatnonzero((y > 1).any(axis=0))).size:
            raise _needs_n(table, columns.counted[0], many[0])
        n = 1.0
    n = n + np.zeros(y.shape)
    if columns.responses:
        each = " for each replicate" * (len(y) > len(columns.n) > 0)
        return n, y, f"subjects = {source}{each}, responses = {named}"
    if (wrong := np.flatnonzero((y > n)[0])).size:
        raise table.error(
            f"{y[0, wrong[0]]:g} alive out of {n[0, wrong[0]]:g} subjects. Check the row.",
            wrong[0],
            columns.alive,
        )
    return (
        n,
        n - y,
        f"subjects = {source}, responses = subjects minus {named}, so deaths are modelled",
    )


def _needs_n(table: Table, header: Header | None, row: int | None = None) -> Exception:
    return table.error(
        "the number of subjects is needed too. Add a column n, name it with --n-column, or give "
        "the number in each row, as in --subjects 20.",
        row,
        header,
    )


def _counts(table: Table, header: Header, *, whole: bool = True) -> Array:
    values, unit = table.numbers(header, whole=whole)
    if unit == "%":
        raise table.error(
            "these are percentages, not numbers of subjects. Choose another column.", header=header
        )
    return values


def _out_of(table: Table, columns: Columns) -> tuple[Array, Array] | None:
    """Results written as 3/20."""
    texts = [table.column(header) for header in columns.responses]
    if columns.n or not texts or "/" not in "".join(texts[0][:50]):
        return None
    if not all(_OUT_OF.fullmatch(text) or not text for column in texts for text in column):
        return None
    pairs = np.array(
        [[text.split("/") if text else ["nan"] * 2 for text in column] for column in texts],
        dtype=float,
    )
    return pairs[..., 0], pairs[..., 1]


def _tally(table: Table, header: Header, n: Any, *, named_alive: bool) -> Array:
    """A column of counts, of yes and no, or of shares from which the counts are recovered."""
    values, unit = table.numbers(
        header, _OUTCOMES | (_FATES if named_alive else {}), whole=not header.is_share
    )
    filled = values[~np.isnan(values)]
    fractions = filled.size > 0 and filled.max() <= 1 and bool(np.any(filled % 1))
    if not (header.is_share or unit == "%" or fractions):
        return values
    if n is None:
        raise _needs_n(table, header)
    subjects = np.atleast_2d(n)[0]
    percent = header.is_percent or unit == "%"
    # A spreadsheet holds 35% as 0.35, so a percentage column that stays within 1 may be shares.
    scales = [100.0] * percent + [1.0] * (not percent or (unit != "%" and not np.any(filled > 1)))
    decimals = next(
        (d for d in range(7) if np.allclose(filled, filled.round(d), rtol=0, atol=1e-9)), 7
    )
    for scale in scales:
        counts = values / scale * subjects
        slack = np.minimum(subjects / scale * 0.5 * 10.0**-decimals, 0.25) + 1e-6
        if not (off := np.flatnonzero(np.abs(counts - counts.round()) > slack)).size:
            table.notes.append(
                "Counts were recovered from the "
                f"{'percentages' if scale == 100 else 'proportions'} in {header}."
            )
            return np.asarray(counts.round())
    row = off[0]
    raise table.error(
        f"{table.column(header)[row]} makes {counts[row]:.4g} subjects, which is not whole. Check "
        "the number of subjects, or give the counts.",
        row,
        header,
    )
