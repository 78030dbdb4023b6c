"""Spreadsheets, read in a separate process with limited memory.

A small workbook with one far-off cell makes the parser ask for gigabytes and abort, which must
not take a server down with it.
"""

import contextlib
import io
import json
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

from stagewise.errors import StagewiseError
from stagewise.tables.grid import MOST_BYTES, Grid, check_extent, too_large

_MEMORY = 768 * 2**20
_SECONDS = 120
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLE))


def workbook_grids(content: bytes, name: str, wanted: str | None) -> dict[str, Grid]:
    """The sheet that is `wanted`, or else every visible one."""
    if content.startswith(_ZIP):
        _check_unpacked_size(content, name)
    home = str(Path(__file__).resolve().parents[2])
    program = f"import sys; sys.path.append({home!r}); from {__name__} import _serve; _serve()"
    command = [sys.executable, "-P", "-c", program, json.dumps([name, wanted])]
    try:
        done = subprocess.run(
            command, input=content, capture_output=True, timeout=_SECONDS, check=True
        )
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired):
        raise _too_far(name) from None
    answer = json.loads(done.stdout)
    if isinstance(answer, str):
        raise StagewiseError(answer)
    return {title: Grid(f'{name}, sheet "{title}"', rows) for title, rows in answer.items()}


def _too_far(name: str) -> StagewiseError:
    return too_large(name, "it is too much to read, perhaps for a stray cell far from the table")


def _damaged(name: str) -> StagewiseError:
    return StagewiseError(
        f"{name} is not a workbook that can be read: it may be damaged, or have a password. "
        "Save it again as xlsx or CSV."
    )


def _check_unpacked_size(content: bytes, name: str) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MOST_BYTES:
                raise too_large(name, f"it unpacks to {size / 2**20:,.0f} MB")
            if archive.testzip():  # A member that understates its size fails its checksum.
                raise _damaged(name)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
        ValueError,
    ):
        raise _damaged(name) from None


def _serve() -> None:
    """The child process: a workbook in, and its sheets or one message out, as JSON."""
    from python_calamine import CalamineError

    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    name, wanted = json.loads(sys.argv[1])
    try:
        answer: object = _sheets(sys.stdin.buffer.read(), name, wanted)
    except StagewiseError as error:
        answer = str(error)
    except CalamineError as error:
        answer = str(_too_far(name) if "limit exceeded" in str(error) else _damaged(name))
    sys.stdout.write(json.dumps(answer))


def _sheets(content: bytes, name: str, wanted: str | None) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    tables = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in tables if sheet.visible == SheetVisibleEnum.Visible]
    if wanted is not None:
        titles = [sheet.name for sheet in tables if sheet.name.casefold() == wanted.casefold()]
        if not titles:
            raise StagewiseError(
                f'{name} has no sheet "{wanted}". It has: {", ".join(book.sheet_names)}.'
            )
    sheets = {}
    for title in titles:
        sheet = book.get_sheet_by_name(title)
        check_extent(name, *(last + 1 for last in sheet.end or (0, 0)))
        rows = [[cell_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            # A dose merged down its replicates belongs to each of them.
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        sheets[title] = rows
    return sheets


def cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    return "" if cell is None else str(cell)
