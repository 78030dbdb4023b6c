"""Which rows of a table are results of the one experiment that is wanted."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from stagewise.arrays import Array
from stagewise.display import plural
from stagewise.tables import cells
from stagewise.tables.cells import is_value, plain
from stagewise.tables.columns import Columns
from stagewise.tables.headers import Header, Role
from stagewise.tables.table import Table

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|mean|average|all|overall|gesamt|σ)\W*")
_MOST_GROUPS = 12


def row_list(lines: Iterable[int]) -> str:
    numbers = list(dict.fromkeys(int(line) for line in lines))
    more = f" and {len(numbers) - 10:,} more" * (len(numbers) > 10)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def select(table: Table, where: Mapping[str, object]) -> None:
    def key(text: str) -> object:
        number = cells.as_number(plain(text))
        return (number.value("."), number.unit) if number else plain(text)

    for name, wanted in where.items():
        header = table.named(name)
        texts = table.column(header)
        matching = {text for text in set(texts) if key(text) == key(str(wanted))}
        if not matching:
            raise table.error(
                f'no row has {header} equal to "{wanted}". It holds {_values(texts)}.'
            )
        if any(
            not text and sum(map(is_value, row)) > 1 and not _is_total(row)
            for text, row in zip(texts, table.rows, strict=True)
        ):
            raise table.error(
                "it is empty, so the row may or may not be wanted. Fill the column in.",
                texts.index(""),
                header,
            )
        table.keep(np.array([text in matching for text in texts]))
        table.notes.append(
            f'Kept the {plural(len(table.rows), "row")} where {header} is "{wanted}".'
        )


def _values(texts: list[str]) -> str:
    distinct = [text[:30] for text in dict.fromkeys(texts) if text]
    return ", ".join(distinct[:8]) + ", …" * (len(distinct) > 8)


def _is_total(row: list[str]) -> bool:
    return any(_TOTAL.fullmatch(plain(cell)) for cell in row)


def drop_extras(table: Table, columns: Columns) -> None:
    """Leave out totals and lines of text, and refuse what looks like a second table."""
    doses, wanted = table.column(columns.dose), np.ones(len(table.rows), dtype=bool)
    odd = {
        text
        for text in set(doses)
        if not text[:1].isdigit()
        and not is_value(text)
        and not cells.CONTROL.fullmatch(plain(text))
    }
    last_result = next((i for i in reversed(range(len(doses))) if doses[i] not in odd), -1)
    for index in (i for i, text in enumerate(doses) if text in odd) if odd else ():
        row = table.rows[index]
        if doses[index] and plain(doses[index]) == plain(columns.dose.name):
            raise table.error(
                "a second table starts here. Save each in its own file, or make them one table "
                "with a column that tells them apart.",
                index,
            )
        results = [table.column(header)[index] for header in columns.used[1:]]
        is_footer = index > last_result and not any(map(is_value, results))
        if (
            _is_total(row)
            or is_footer
            or (not doses[index] and _sums_those_above(table, columns, index))
        ):
            wanted[index] = False
    if not wanted.all():
        table.notes.append(f"Skipped totals or text in {row_list(table.lines[~wanted])}.")
        table.keep(wanted)
    last_named = max(
        (header.index for header in table.headers if header.name), default=len(table.headers)
    )
    for header in table.headers[last_named + 1 : last_named + 2]:
        stray = next((i for i, text in enumerate(table.column(header)) if text.isdecimal()), None)
        if stray is not None and header not in columns.used:
            raise table.error(
                "there are more values than column names. If commas are both the separator and the "
                "decimal mark, save the file with semicolons; otherwise name the column.",
                stray,
            )


def _sums_those_above(table: Table, columns: Columns, index: int) -> bool:
    texts = table.column(columns.used[-1])
    return (
        index == len(texts) - 1 > 1
        and all(text.isdecimal() for text in texts)
        and sum(map(int, texts[:-1])) == int(texts[-1])
    )


def check_one_experiment(
    table: Table, others: list[Header], dose: Array, *, staged: bool, pool: bool
) -> None:
    """Refuse to pool strains, sexes or reading times unasked."""
    dose_codes = np.unique(dose, return_inverse=True)[1]
    for header in others:
        if header.role in (Role.SUMMARY, Role.LABEL, Role.N, Role.RESPONSE, Role.ALIVE) or (
            header.role == Role.DOSE and header.firm
        ):
            continue
        if staged and header.words & {"date", "day"}:
            continue
        texts = table.column(header)
        if not _splits(header, texts, dose_codes, dose != 0):
            continue
        if not pool:
            raise table.error(
                f"the column {header} splits the rows into groups ({_values(texts)}). Choose one, "
                f'as in --where "{header.name}={next(filter(None, texts))[:30]}", or use --pool if '
                "they are different subjects of one experiment."
            )
        table.notes.append(f"Pooled the groups in {header}.")


def _splits(header: Header, texts: list[str], dose_codes: Array, dosed: Array) -> bool:
    labels: dict[str, int] = {}
    code_of = {text: labels.setdefault(plain(text), len(labels)) for text in dict.fromkeys(texts)}
    named_so = header.role in (Role.GROUP, Role.STAGE)
    if len(labels.keys() - {""}) < 2 or (len(labels) > _MOST_GROUPS and not named_so):
        return False
    codes, size = np.array([code_of[text] for text in texts]), int(dose_codes.max()) + 1
    pairs = np.unique((codes * size + dose_codes)[dosed])
    doses_in_group = np.unique(pairs // size, return_counts=True)[1]
    if doses_in_group.size < 2 or doses_in_group.max() < 2:
        return False  # The column only gives each dose group a name.
    shared = np.unique(pairs % size).size < pairs.size
    if named_so:
        return True
    return bool(
        doses_in_group.min() >= (2 if shared else 3) and (shared or not any(map(is_value, labels)))
    )
