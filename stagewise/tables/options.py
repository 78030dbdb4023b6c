"""What settles an ambiguous file."""

import codecs
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from stagewise.errors import StagewiseError, one_of, positive_number

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
SHARES = {"percent": 100.0, "proportion": 1.0}
_NOT_FOR_FILES = {"unicode-escape", "raw-unicode-escape", "idna", "punycode", "undefined"}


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


def single_names(options: ReadOptions) -> list[str | None]:
    columns = "dose_column", "n_column", "alive_column", "frequency_column"
    return [options.get(column) for column in columns]  # type: ignore[misc]


def response_names(options: ReadOptions) -> list[str]:
    names = options.get("response_column") or []
    return [names] if isinstance(names, str) else list(names)


def checked_options(options: ReadOptions) -> dict[str, Any]:
    """The options that are set, as JSON holds them. What needs no file to check is checked."""
    if unknown := set(options) - set(known := ReadOptions.__annotations__):
        raise StagewiseError(f'Unknown option "{min(unknown)}". Reading takes: {", ".join(known)}.')
    chosen: dict[str, Any] = {name: value for name, value in options.items() if value}
    if "where" in chosen:
        chosen["where"] = {str(name): str(value) for name, value in chosen["where"].items()}
    if "subjects" in chosen:
        chosen["subjects"] = positive_number(chosen["subjects"], "The number of subjects")
    if "decimal" in chosen:
        one_of(chosen["decimal"], DECIMAL_MARKS, "decimal mark")
    if "shares" in chosen:
        one_of(chosen["shares"], SHARES, "kind of share")
    if "encoding" in chosen:
        check_encoding(chosen["encoding"])
    return chosen


def check_encoding(name: str) -> None:
    try:
        is_for_files = codecs.lookup(name).name not in _NOT_FOR_FILES
        "".encode(name)  # Some codecs, such as hex, are not for text at all.
    except (LookupError, TypeError, ValueError):
        is_for_files = False
    if not is_for_files:
        raise StagewiseError(f'Unknown encoding "{name}". Try utf-8, cp1252 or shift_jis.')
