"""A table as it was saved: rows of text, before anything is known of their meaning."""

from dataclasses import dataclass, field

from stagewise.errors import StagewiseError

MOST_BYTES = 50 * 2**20
MOST_ROWS = 1_000_000
MOST_COLUMNS = 1_000
MOST_CELLS = 20_000_000
TOP_ROWS = 100
"""Titles and headers are looked for this far down, and do not count towards the row limit."""


@dataclass
class Grid:
    """`decimal` is the mark that the format itself implies."""

    name: str
    rows: list[list[str]]
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    first_row: int = 1
    """The number by which the user knows `rows[0]`."""


def too_large(name: str, what: str) -> StagewiseError:
    return StagewiseError(
        f"{name} is too large: {what}. The limits are 50 MB, {MOST_ROWS:,} rows, {MOST_COLUMNS:,} "
        f"columns and {MOST_CELLS:,} cells. Save only the results, one row for each group of "
        "subjects."
    )


def check_extent(name: str, rows: int, columns: int) -> None:
    if rows > MOST_ROWS + TOP_ROWS or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise too_large(name, f"it has {rows:,} rows" + f" and {columns:,} columns" * (columns > 1))
