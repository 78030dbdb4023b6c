"""What settles an ambiguous file."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from stagewise.errors import StagewiseError


class ReadOptions(TypedDict, total=False):
    """Columns go by name, or by number from 1."""

    dose_column: str | None
    n_column: str | None
    response_column: str | Sequence[str] | None
    alive_column: str | None
    frequency_column: str | None
    subjects: float | None
    shares: str | None
    dose_unit: str | None
    where: Mapping[str, object] | None
    pool: bool
    worksheet: str | None
    decimal: str | None
    encoding: str | None


def check_names(options: Mapping[str, Any]) -> None:
    if unknown := set(options) - set(known := ReadOptions.__annotations__):
        raise StagewiseError(f'Unknown option "{min(unknown)}". Reading takes: {", ".join(known)}.')


def single_names(options: ReadOptions) -> list[str | None]:
    columns = "dose_column", "n_column", "alive_column", "frequency_column"
    return [options.get(column) for column in columns]  # type: ignore[misc]


def response_names(options: ReadOptions) -> list[str]:
    names = options.get("response_column") or []
    return [names] if isinstance(names, str) else list(names)
