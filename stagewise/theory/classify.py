"""Check the paper's conditions for any formula, and so find its complete class."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple, overload

import numpy as np

from stagewise.design.classes import ANY_THREE, TWO_POINT_CONDITION, SupportClass
from stagewise.design.partners import partners
from stagewise.display import Displayed, Section, Table, number
from stagewise.errors import StagewiseError, finite_number
from stagewise.models import Curve
from stagewise.models.custom import ProbabilityCurve, PsiCurve
from stagewise.models.formula import C, corner_positions, nodes, parse
from stagewise.theory.signs import SignReader, Signs

_NODES = 240
_FARTHEST = 1e7
CAVEAT = "This is a numerical check on a grid, not a proof."


class Piece(NamedTuple):
    lower: float
    upper: float
    type: str | None


class _Stretch(NamedTuple):
    """A part of the range over which no sign changes."""

    lower: float
    upper: float
    signs: Signs


@dataclass(frozen=True)
class _Survey:
    stretches: tuple[_Stretch, ...]
    cusps: tuple[float, ...]

    def within(self, lower: float, upper: float) -> "_Survey":
        kept = [
            s._replace(lower=max(s.lower, lower), upper=min(s.upper, upper)) for s in self.stretches
        ]
        return _Survey(
            tuple(s for s in kept if s.lower < s.upper),
            tuple(c for c in self.cusps if lower < c < upper),
        )

    def seen(self, name: str) -> list[int]:
        """The values that a sign takes, from left to right."""
        return [
            sign for sign, _ in groupby(getattr(stretch.signs, name) for stretch in self.stretches)
        ]

    def pieces(self) -> tuple[Piece, ...]:
        def key(stretch: _Stretch) -> tuple[int, ...]:
            return (
                stretch.signs.u,
                stretch.signs.uv,
                stretch.signs.uvw,
                sum(c <= stretch.lower for c in self.cusps),
            )

        runs = (list(run) for _, run in groupby(self.stretches, key))
        return tuple(Piece(run[0].lower, run[-1].upper, run[0].signs.type) for run in runs)

    def needs_only_ends(self) -> bool:
        """Proposition A.3: as functions of one entry of the matrix, the others are convex."""
        u, v, uv, uw, vw = (self.seen(name) for name in ("u", "v", "uv", "uw", "vw"))
        if self.cusps or len(v) > 1:
            return False
        if v == [0]:
            return len(u) == 1 and u != [0] and all(u[0] * sign >= 0 for sign in uw)
        return all(v[0] * sign <= 0 for sign in uv) and all(v[0] * sign >= 0 for sign in vw)

    def two_point(self) -> bool:
        # For (Ψ, cΨ, c²Ψ), the Wronskian has the sign of −(1/Ψ)‴.
        return not self.cusps and self.seen("uvw") in ([1], [-1], [1, -1])


def _survey(functions: tuple[Any, ...], lower: float, upper: float) -> _Survey:
    read, cusps = _reader(functions), corner_positions(sum(functions), lower, upper)
    # Signs are read just off the nodes, where a zero is never hit by chance.
    edges = np.unique(
        np.r_[
            nodes(lower, upper, _NODES),
            cusps,
            lower + (upper - lower) * 1e-6,
            upper - (upper - lower) * 1e-6,
        ]
    )
    edges = edges[np.r_[True, np.diff(edges) > 1e-9 * (upper - lower)]]
    samples = [(c, read(c)) for c in (edges[:-1] + 0.381966 * np.diff(edges)).tolist()]
    stretches, start = [], lower
    for (left, before), (right, after) in pairwise(samples):
        while before != after:
            low, high, beyond = left, right, after
            while high - low > 1e-11 * max(abs(low), abs(high), min(1, upper - lower)):
                middle = low + 0.499 * (high - low)
                low, high, beyond = (
                    (middle, high, beyond)
                    if (signs := read(middle)) == before
                    else (low, middle, signs)
                )
            at = next((point for point in (*cusps, 0.0) if low <= point <= high), (low + high) / 2)
            _refuse_pole(read, at, (left, right))
            stretches.append(_Stretch(start, at, before))
            start, left, before = at, high, beyond
    stretches.append(_Stretch(start, upper, samples[-1][1]))
    split = (
        _Survey(tuple(stretches), ()).within(*ends).stretches
        for ends in pairwise([lower, *cusps, upper])
    )
    return _Survey(
        tuple(
            s for part in split for s in part if s.upper - s.lower > 1e-9 * min(1, upper - lower)
        ),
        tuple(cusps),
    )


def _refuse_pole(read: SignReader, c: float, neighbours: tuple[float, float]) -> None:
    here, *around = (read.values.precisely(position, 80) for position in (c, *neighbours))
    if not here or abs(here[0]) > 1e4 * max(abs(values[0]) for values in around if values):
        raise StagewiseError(
            f"The formula is not finite at c = {c:g}. Keep the range to one side of that."
        )


@lru_cache(maxsize=32)
def _reader(functions: tuple[Any, ...]) -> SignReader:
    return SignReader(functions)


def _is_even(functions: tuple[Any, ...], reach: float) -> bool:
    """Whether Ψ₁ and Ψ₃ are even, and Ψ₂ is odd."""
    program = _reader(functions).values
    for c in nodes(0, reach, 24)[1:]:
        right, left = program.precisely(c, 200), program.precisely(-c, 200)
        if (
            not right
            or not left
            or any(
                abs(r - sign * x) > 1e-30 * abs(r)
                for r, x, sign in zip(right, left, (1, -1, 1), strict=True)
            )
        ):
            return False
    return True


@dataclass(frozen=True, repr=False, eq=False)
class Classification(Displayed, Sequence[Piece]):
    """The range's pieces, in order, and the conditions that decide the complete class.

    `condition_4_1` is None unless Ψ is even, and `two_point` is None unless Ψ was given alone.
    """

    pieces: tuple[Piece, ...]
    even: bool
    condition_4_1: bool | None
    two_point: bool | None
    complete_class: SupportClass

    @overload
    def __getitem__(self, index: int) -> Piece: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Piece]: ...
    def __getitem__(self, index: int | slice) -> Piece | Sequence[Piece]:
        return self.pieces[index]

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def support_class(self) -> str:
        return self.complete_class.on(self.pieces[0].lower, self.pieces[-1].upper).describe()

    def sections(self) -> list[Section]:
        rows = [
            [number(piece.lower, 6), number(piece.upper, 6), piece.type or "neither"]
            for piece in self
        ]
        words = {True: "holds", False: "fails", None: "does not apply"}
        checks = [
            ["Ψ is even", words[self.even]],
            ["condition (4.1)", words[self.condition_4_1]],
            ["(1/Ψ)″ falls, then rises", words[self.two_point]],
        ]
        return [
            Section("Pieces", [Table(["from c", "to c", "type"], rows, ">>")]),
            Section(
                "Conditions", [Table([], checks), f"Complete class: {self.support_class}.", CAVEAT]
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        names = "even", "condition_4_1", "two_point", "support_class"
        return {
            "pieces": [piece._asdict() for piece in self],
            **{name: getattr(self, name) for name in names},
            "note": CAVEAT,
        }


def classify(psi: str | Sequence[str], c_range: tuple[float, float]) -> Classification:
    """Split a range of c into pieces of type I and type II, for a formula Ψ or for (Ψ₁, Ψ₂, Ψ₃).

    This is a numerical check, not a proof: a sign change narrower than the grid can be missed.
    """
    texts = list(psi) if isinstance(psi, list | tuple) else [psi]
    if len(texts) not in (1, 3) or not all(isinstance(text, str) for text in texts):
        raise StagewiseError("Give one formula for Ψ, or three for Ψ₁, Ψ₂ and Ψ₃.")
    ends = (
        [finite_number(end, "An end of the range of c") for end in c_range]
        if np.shape(c_range) == (2,)
        else []
    )
    if not ends or not -_FARTHEST <= ends[0] < ends[1] <= _FARTHEST:
        raise StagewiseError(
            f"The range of c must be a lower and a higher number within ±1e7, not {c_range!r}."
        )
    return _classified(tuple(map(parse, texts)), ends[0], ends[1])


@lru_cache(maxsize=128)
def _surveys(
    expressions: tuple[Any, ...], lower: float, upper: float
) -> tuple[_Survey, _Survey | None]:
    """The range itself and, for an even Ψ, the positive side as far as the range reaches."""
    psi, reach = expressions[0], max(-lower, upper)
    functions = expressions if len(expressions) == 3 else (psi, C * psi, C * C * psi)
    whole = _survey(functions, lower, upper)
    if not _is_even(functions, reach):
        return whole, None
    return whole, whole.within(0, upper) if lower <= 0 and upper == reach else _survey(
        functions, 0, reach
    )


def _classified(
    expressions: tuple[Any, ...],
    lower: float,
    upper: float,
    window: tuple[float, float] | None = None,
) -> Classification:
    whole, positive = _surveys(expressions, *(window or (lower, upper)))
    whole, positive = (
        whole.within(lower, upper),
        positive and positive.within(0, max(-lower, upper)),
    )
    condition = positive.seen("uw") == [1] if positive else None
    two_point, pieces = whole.two_point() if len(expressions) == 1 else None, whole.pieces()
    found = ANY_THREE
    if whole.needs_only_ends():
        found = SupportClass("ends", "Proposition A.3")
    elif (
        positive
        and not positive.cusps
        and [piece.type for piece in positive.pieces()] == ["I"]
        and positive.seen("u") == [-1]
    ):
        found = SupportClass("mirrored" if condition else "mirrored+centre", "Theorems 1 to 3")
    elif len(pieces) == 1 and pieces[0].type:
        found = (
            SupportClass("lower", "type I, Corollary 2")
            if pieces[0].type == "I"
            else SupportClass("upper", "type II, Corollary 3")
        )
    elif two_point:
        found = SupportClass("two", TWO_POINT_CONDITION)
    return Classification(pieces, positive is not None, condition, two_point, found)


def justified_class(curve: Curve, lower: float, upper: float) -> SupportClass:
    """The smallest class that the checks justify for a formula's curve on a range."""
    if isinstance(curve, PsiCurve):
        c = nodes(lower, upper, 2000)
        psi = curve.psi(c)
        matters = np.flatnonzero(psi > 1e-100 * psi.max())  # Beyond this, no digit can change.
        ends = c[max(matters[0] - 1, 0)], c[min(matters[-1] + 1, c.size - 1)]
        return _classified((curve.expression,), float(ends[0]), float(ends[1])).complete_class
    assert isinstance(curve, ProbabilityCurve)
    low, high = max(lower, curve.window[0]), min(upper, curve.window[1])
    if not low < high:
        return ANY_THREE
    found = _classified((curve.expression,), low, high, curve.window).complete_class
    whole = _surveys((curve.expression,), *curve.window)[0]
    if found.form == "two" and whole.two_point():
        turn = (
            next(stretch.lower for stretch in whole.stretches if stretch.signs.uvw < 0)
            if whole.seen("uvw") == [1, -1]
            else None
        )
        if turn is not None and (pairs := partners(curve, turn)):
            return replace(found, form="paired", pairs=pairs)
    return found
