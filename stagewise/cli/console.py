"""Standard output as it really is: perhaps full, and perhaps without Greek letters."""

import codecs
import io
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from stagewise.errors import StagewiseError

_SPELLINGS = {
    "α": "alpha",
    "β": "beta",
    "σ": "sigma",
    "χ": "chi",
    "Ψ": "Psi",
    "Φ": "Phi",
    "∞": "inf",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "×": "x",
    "…": "...",
    "²": "^2",
    "≥": ">=",
    "≤": "<=",
    "µ": "u",
    "μ": "u",
    "′": "'",
    "″": "''",
    "“": '"',
    "”": '"',
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    escaped = letter.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(letter) or bare or escaped, error.start + 1


def prepare() -> None:
    """Make the console spell out what its encoding lacks."""
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")


def discard_output() -> None:
    """Python flushes once more as it ends, which must not fail a second time."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        discard_output()
        if isinstance(error, BrokenPipeError):  # As in `| head`: the reader has all that it wants.
            raise SystemExit(1) from None
        raise StagewiseError(
            f"Cannot write to standard output: {error.strerror}. Send it somewhere else. Anything "
            "that the command stores has been stored."
        ) from None
