"""Numbers as people type them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_NUMBER = re.compile(
    r"([+-]?(?:\d[\d.,' ]*|[.,]\d+))(?<![ '])(e[+-]?\d+)?\s*(%|[^\W\d_][^\s,;]{0,15})?",
    re.IGNORECASE | re.ASCII,
)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_EVENTS = {"go", "fire", "response"}
YES = {"yes", "y", "true", "dead", "died", "positive", "pos", "+", "fired", *_EVENTS}
NO = {"no", "n", "false", "nogo", "alive", "live", "survived", "negative", "neg"}
NO |= {f"no{gap}{word}" for gap in " -_" for word in _EVENTS}
UNFILLED = {"", "na", "n/a", "n.a.", "nd", "n.d."}
CONTROL = re.compile(
    r"(?!.*pos)(.*\b(controls?|ctrl|ctl|kontrolle)\b.*|blank|vehicle|untreated|solvent)"
)


class Number(NamedTuple):
    """`marks` are the decimal marks under which the text is a number."""

    digits: str
    exponent: str
    unit: str
    marks: tuple[str, ...]

    @property
    def is_ambiguous(self) -> bool:
        return not self.exponent and bool(_EITHER_WAY.fullmatch(self.digits))

    def value(self, mark: str) -> float:
        if self.exponent and _EITHER_WAY.fullmatch(self.digits):
            mark = self.digits[-4]
        mark = mark if mark in self.marks else self.marks[0]
        bare = re.sub(f"[^0-9+{mark}-]", "", self.digits)
        return float(bare.replace(",", ".") + self.exponent)


def plain(text: str) -> str:
    """Lower case, with wide digits, hard spaces and typographic signs made ordinary."""
    if not text.isascii():
        # A superscript is a power or a footnote, and must not be folded into a digit.
        text = re.sub("[²³¹⁰-⁹]+", lambda power: f"^{power[0]}", text)
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return text.strip().casefold()


_LOOKALIKES = str.maketrans({"−": "-", "’": "'", "μ": "u", "\u200b": None, "\ufeff": None})


def as_number(text: str) -> Number | None:
    """`text` is plain. It may end in a unit."""
    if not (match := _NUMBER.fullmatch(text)):
        return None
    digits, unit = match[1], match[3] or ""
    marks = tuple(mark for mark, form in _FORMS.items() if form.fullmatch(digits))
    scaled = re.match(r"x\s*10|e\W*$|k$", unit)  # 2x10^3 and 2k are not 2 with a unit.
    return Number(digits, match[2] or "", unit, marks) if marks and not scaled else None


def is_value(text: str) -> bool:
    text = plain(text)
    words = (text in YES or text in NO) and text not in ("n", "y", "dead", "alive", "response")
    return words or as_number(text) is not None or bool(re.fullmatch(r"\d+\s*/\s*\d+", text))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt."""
    numbers = (as_number(plain(cell)) for cell in cells if "," in cell or "." in cell)
    return {number.marks[0] for number in numbers if number and len(number.marks) == 1}
