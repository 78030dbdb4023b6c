"""One quantity with its interval, and which quantities a fit reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from stagewise.display import Displayed, Section, Table, number, strict_json, with_unit
from stagewise.errors import Notice
from stagewise.fitting.intervals import METHODS, Inference
from stagewise.models import Model, Target


@dataclass(frozen=True, repr=False)
class Estimate(Displayed):
    """A target with its confidence interval. An open end is 0 or ±inf.

    `trusted` is false for a dose that is both extrapolated and without a clear dose effect.
    """

    name: str
    value: float
    lower: float
    upper: float
    method: str
    level: float
    warnings: tuple[Notice, ...] = ()
    trusted: bool = True

    @classmethod
    def of(
        cls, fit: Inference, target: Target, method: str = "fieller", level: float = 0.95
    ) -> "Estimate":
        value, lower, upper = (float(part[0]) for part in fit.interval(target, method, level))
        return cls(target.name, value, lower, upper, method.lower(), level)

    def limits(self) -> str:
        if math.isinf(self.upper) and (self.lower == 0 or math.isinf(self.lower)):
            return "unbounded"
        return f"{number(self.lower, self._digits)} to {number(self.upper, self._digits)}"

    @property
    def _digits(self) -> int:
        """Enough to tell the limits apart, however far from zero they lie."""
        width = self.upper - self.lower
        size = abs(self.value) / width if 0 < width < math.inf else 0
        return min(max(4, math.ceil(math.log10(size or 1)) + 2), 12) if size >= 0 else 4

    def row(self, unit: str = "") -> list[str]:
        if not self.trusted:
            return [self.name, "not known", ""]
        if math.isnan(self.value):
            return [self.name, "not known", with_unit(self.limits(), unit)]
        return [self.name, with_unit(number(self.value, self._digits), unit), self.limits()]

    def header(self) -> list[str]:
        return ["", "estimate", f"{100 * self.level:g}% interval ({METHODS[self.method]})"]

    def sections(self) -> list[Section]:
        return [Section(self.name, [Table(self.header(), [self.row()]), *self.warnings])]

    def to_dict(self) -> dict[str, Any]:
        limits = {
            name: getattr(self, name) for name in ("value", "lower", "upper", "method", "level")
        }
        return {**strict_json(limits), "warnings": [vars(notice) for notice in self.warnings]}


def reported_targets(model: Model, wanted: Sequence[Target] = ()) -> list[Target]:
    """The model's usual quantities, and those `wanted`."""
    prefix = next((target.name[:2] for target in wanted if target.percent is not None), "ED")
    names = [name.replace("ED", prefix) for name in model.curve.usual_targets]
    usual = [Target.named(name) for name in names]
    if not model.has_effective_doses:
        usual = [Target("slope") if target.percent else target for target in usual]
    distinct: dict[tuple[float | None, int | None], Target] = {}
    for target in (*usual, *wanted):
        distinct.setdefault((target.percent, target.row(model.curve)), target)
    return sorted(distinct.values(), key=lambda target: target.percent or 0)
