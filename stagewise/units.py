"""Units of dose: finding one in a column's name, and converting within a family."""

import re
import unicodedata
from typing import NamedTuple

_PREFIXES = {"": 0, "k": 3, "d": -1, "c": -2, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_BASES = ("mol", "gy", "sv", "bq", "iu", "g", "l")
_PARTS = {"%": -2, "percent": -2, "‰": -3, "ppm": -6, "ppb": -9}
_ALIASES = {"mcg": "ug", "cc": "ml", "litre": "l", "liter": "l", "gram": "g", "rad": "cgy"}
_NOT_UNITS = re.compile(r"nominal|measured|actual|mean|final|initial|log|ln\b|^[\W\d]*$|^[xs]$")


class _Unit(NamedTuple):
    """10 to the `power` times the unit that stands for the `family`."""

    family: tuple[str, ...]
    power: int
    is_known: bool = True


def _simple(word: str) -> _Unit:
    word = _ALIASES.get(word, word)
    for base in _BASES:
        if word.endswith(base) and (prefix := word.removesuffix(base)) in _PREFIXES:
            return _Unit((base,), _PREFIXES[prefix])
    return _Unit((word,), 0, is_known=False)


def _parsed(unit: str) -> _Unit:
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u").replace("−", "-")
    text = re.sub(r"[\s.·*_]+(\w+?)\^?-1\b", r"/\1", text.strip())
    text = re.sub(r"[\s_]+per[\s_]+|_", "/", text)
    if text in _PARTS:
        return _Unit(("parts",), _PARTS[text])
    if text.endswith("m") and text[:-1] in _PREFIXES:
        return _Unit(("mol", "l"), _PREFIXES[text[:-1]])
    # What is weighed, as in "mg Cu/L", does not change the unit.
    top, *bottoms = (_simple((part.split() or [""])[0]) for part in text.split("/"))
    family = top.family + tuple(bottom.family[0] for bottom in bottoms)
    return _Unit(family, top.power - sum(bottom.power for bottom in bottoms), top.is_known)


def is_concentration(unit: str) -> bool:
    family = _parsed(unit).family
    return family in (("mol", "l"), ("g", "l")) or unit.casefold() in ("ppm", "ppb")


def unit_in(name: str) -> str:
    """The unit in a column's name, as in "conc (mg/L)" or "dose_ug_per_L"; else nothing."""
    for bracketed in re.findall(r"(?<=.)[(\[]([^()\[\]]*)[)\]]", name):
        for part in map(str.strip, bracketed.split(",")):
            if part in _PARTS or not _NOT_UNITS.search(part.casefold()):
                return part
    bare = re.sub(r"\s*[(\[][^)\]]*[)\]]", "", name).strip()
    for word in re.finditer(r"(?:^|(?<=[\s_,/.]))[^\s_,/.]", bare):
        tail = bare[word.start() :]
        if _parsed(tail).is_known and (len(tail) > 1 or tail in "M%"):
            return re.sub(r"_per_|_", "/", tail)
    return ""


def factor(source: str, target: str) -> float | None:
    """What turns doses in `source` into doses in `target`; None between different families."""
    first, second = _parsed(source), _parsed(target)
    return 10.0 ** (first.power - second.power) if first.family == second.family else None


def scaled(value: float, by: float) -> float:
    """Without floating point's noise: 300 µg is 0.3 mg, not 0.30000000000000004."""
    return float(f"{value * by:.15g}")
