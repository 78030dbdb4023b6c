"""The table within a file: its header, its rows of results, and each column as numbers."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from stagewise.arrays import Array
from stagewise.errors import StagewiseError
from stagewise.tables import cells
from stagewise.tables.cells import is_value, plain
from stagewise.tables.grid import MOST_ROWS, TOP_ROWS, Grid, too_large
from stagewise.tables.headers import Header, Role

_MAIN_ROLES = {Role.DOSE, Role.N, Role.RESPONSE, Role.ALIVE}
_NOT_PLAIN_NUMBER = re.compile(r"[^0-9.eE+\- ]")


class NoResultsError(StagewiseError):
    """A table with no responses, which may still be a design."""


@dataclass
class Table:
    """`lines` holds each row's number in the file. `notes` gathers what the user should be told."""

    name: str
    headers: list[Header]
    rows: list[list[str]]
    lines: Array
    default_mark: str | None
    notes: list[str]
    mark: str | None = None
    _columns: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def find(cls, grid: Grid, kind: str, named: list[str]) -> "Table":
        """`named` are column names that the user gave, which help to find the header."""
        at = _header_row(grid.rows[:TOP_ROWS], kind, {plain(name) for name in named})
        first = at + 1
        filled = np.array([bool("".join(row).strip()) for row in grid.rows[first:]], dtype=bool)
        rows = list(compress(grid.rows[first:], filled))
        lines = np.flatnonzero(filled) + first + grid.first_row
        names = list(grid.rows[at]) if at >= 0 else []
        if not names:  # Titles may stand above a table with no header.
            start = next((i for i, row in enumerate(rows[:TOP_ROWS]) if any(map(is_value, row))), 0)
            rows, lines = rows[start:], lines[start:]
        if (
            names
            and rows
            and not any(is_value(cell) or cells.CONTROL.fullmatch(plain(cell)) for cell in rows[0])
        ):
            units = rows[0] + [""] * len(names)
            names = [
                f"{name} ({unit.strip('()[] ')})" if name and unit.strip() else name
                for name, unit in zip(names, units, strict=False)
            ]
            rows, lines = rows[1:], lines[1:]
        if len(rows) > MOST_ROWS:
            raise too_large(grid.name, f"it has {len(rows):,} rows")
        if (
            names
            and rows
            and all(
                len(row) == len(names) + 1 and row[0] == str(i + 1) for i, row in enumerate(rows)
            )
        ):
            names.insert(0, "")  # R writes its row numbers without a name.
        names += [""] * (max(map(len, rows), default=0) - len(names))
        headers = [Header.of(index, name, kind) for index, name in enumerate(names)]
        return cls(grid.name, headers, rows, lines, grid.decimal, list(grid.notes))

    @property
    def has_header(self) -> bool:
        return any(header.name for header in self.headers)

    def column(self, header: Header) -> list[str]:
        at = header.index
        if at not in self._columns:
            self._columns[at] = [row[at].strip() if at < len(row) else "" for row in self.rows]
        return self._columns[at]

    def keep(self, wanted: Array) -> None:
        if not wanted.all():
            self.rows, self.lines = list(compress(self.rows, wanted)), self.lines[wanted]
            self._columns.clear()

    def named(self, name: str) -> Header:
        """The column with this name, with or without its unit, or else with this number."""
        wanted = plain(str(name))
        matches = [header for header in self.headers if plain(header.name) == wanted]
        matches = matches or [
            h for h in self.headers if re.sub(r"\s*[(\[].*", "", plain(h.name)) == wanted and wanted
        ]
        if not matches and wanted.isdecimal() and 0 < int(wanted) <= len(self.headers):
            matches = [self.headers[int(wanted) - 1]]
        if len(matches) > 1:
            numbers = " or ".join(str(header.index + 1) for header in matches)
            raise self.error(
                f'several columns are called "{name}". Give its number instead: {numbers}.'
            )
        if not matches:
            raise self.error(f'there is no column "{name}". The columns are {self.names()}.')
        return matches[0]

    def names(self) -> str:
        return ", ".join(
            str(header) for header in self.headers[:30] if header.name or not self.has_header
        )

    def error(
        self, message: str, row: int | None = None, header: Header | None = None
    ) -> StagewiseError:
        place = [self.name] + ([] if row is None else [f"row {self.lines[row]}"])
        if header:
            place.append(f"column {header}" if header.name else str(header))
        return StagewiseError(f"{', '.join(place)}: {message}")

    @cached_property
    def _marks_seen(self) -> set[str]:
        sample = self.rows[:: len(self.rows) // 5000 + 1]
        return cells.decimal_marks({cell for row in sample for cell in row})

    def numbers(
        self, header: Header, words: dict[str, float] | None = None, *, whole: bool = False
    ) -> tuple[Array, str]:
        """A column's values, NaN where it is unfilled, and the unit that its cells share."""
        texts = self.column(header)
        joined = "".join(texts)
        if not _NOT_PLAIN_NUMBER.search(joined) and (
            "." not in joined or self._mark_for(".") == "."
        ):
            try:
                return np.array(texts, dtype=float), ""
            except ValueError:
                pass  # Some cell is empty or malformed; the careful way will say which.
        values = dict.fromkeys(texts, np.nan)
        units: dict[str, str] = {}
        for text in values:
            bare = plain(text)
            if words and bare in words:
                values[text] = words[bare]
            elif bare not in cells.UNFILLED:
                values[text], unit = self._number(header, text, whole)
                if values[text]:  # 0 is 0 in any unit.
                    units.setdefault(unit, text)
        if len(units.keys() - {""}) > 1 or (len(units) > 1 and "%" not in units):
            first, second = list(units.values())[:2]
            raise self.error(
                f'"{second}" is not in the same unit as "{first}". Give the whole column in one '
                "unit.",
                texts.index(second),
                header,
            )
        return np.array([values[text] for text in texts]), max(units, default="")

    def _mark_for(self, sign: str) -> str | None:
        """The decimal mark, for a cell whose one `sign` could also separate thousands."""
        if self.mark or len(self._marks_seen) == 1:
            return self.mark or min(self._marks_seen)
        return self.default_mark if sign == "." and not self._marks_seen else None

    def _number(self, header: Header, text: str, whole: bool) -> tuple[float, str]:
        number = cells.as_number(plain(text))
        if number is None or (self.mark and self.mark not in number.marks):
            problem = f'"{text[:40]}" is not a number. Correct it, or remove the row.'
            raise self.error(problem, self.column(header).index(text), header)
        mark = "."
        if number.is_ambiguous:
            sign = number.digits[-4]
            if not (mark := self._mark_for(sign) or ""):
                mark = "," if sign == "." else "."
                if not whole or number.value(sign).is_integer():
                    raise self.error(
                        f'"{text}" could be {number.value(sign):g} or {number.value(mark):g}. Say '
                        "which mark is the decimal one: --decimal comma or --decimal point.",
                        self.column(header).index(text),
                        header,
                    )
        return number.value(mark), number.unit


def _header_row(top: list[list[str]], kind: str, named: set[str]) -> int:
    """The index of the header, or of the row before the first results if there is none."""

    def roles(row: list[str]) -> int:
        if sum(bool(cell.strip()) for cell in row) < 2:
            return 0
        found = {
            Header.of(0, cell, kind).role
            for cell in row
            if not is_value(cell) or plain(cell) in cells.YES
        }
        return len(found & _MAIN_ROLES) + 2 * len(
            named & {plain(cell) for cell in row if not plain(cell).isdecimal()}
        )

    def is_results(row: list[str]) -> bool:
        return sum(map(is_value, row)) >= 2 and any(cells.as_number(plain(cell)) for cell in row)

    scores = [roles(row) for row in top]
    if max(scores, default=0) >= 2:
        best = scores.index(max(scores))
        while scores[best + 1 : best + 2] == [scores[best]] and not is_results(top[best + 1]):
            best += 1
        return best
    first = next((i for i, row in enumerate(top) if is_results(row)), len(top))
    above = [i for i in range(first) if sum(bool(cell.strip()) for cell in top[i]) > 1]
    above = [i for i in above if not any(cells.CONTROL.fullmatch(plain(cell)) for cell in top[i])]
    if not above:
        return -1
    return max(above, key=lambda i: (scores[i], i))
