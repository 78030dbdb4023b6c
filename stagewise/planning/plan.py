"""A plan, as its user sees it and as the store keeps it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stagewise.arrays import Array, frozen, ignoring_float_errors
from stagewise.design.paper.information import Quadratic
from stagewise.display import (
    Displayed,
    Section,
    Table,
    at_least,
    exact,
    labelled,
    number,
    plural,
    strict_json,
    with_unit,
)
from stagewise.errors import Notice
from stagewise.fitting.estimate import Estimate
from stagewise.fitting.fit import Fit
from stagewise.models import Guess, Model, Target, TwoParameterCurve
from stagewise.planning.protocol import Protocol


@dataclass(frozen=True, repr=False, eq=False)
class Design(Displayed):
    """The approximate optimum at the values `at`.

    No design on the whole range has a loss below `efficiency_bound` times this one's. Where the
    criterion is not known to be convex, the bound is `local`: it speaks only of small changes.
    """

    doses: Array
    weights: Array
    efficiency_bound: float
    support_class: str
    criterion: str
    at: Guess
    gradient: tuple[float, ...] = field(repr=False)
    """The certificate's quadratic form. From the solver "classes", a polynomial's origin and its
    three coefficients; from "exchange", a matrix, row by row."""
    local: bool = False
    solver: str = "classes"
    saturation: float = field(default=0.0, repr=False)
    """τ²m, where subjects go m to a vessel and vessels vary by τ in c."""

    @ignoring_float_errors
    def sensitivity(self, doses: Any) -> Array:
        """What a subject at each dose is worth, against one at the design's own doses.

        The design is optimal exactly when this is nowhere above 1.

        Args:
            doses: In dose units.

        >>> bool(plan.design.sensitivity([1, 10, 100]).max() < 1)
        True
        """
        curve, theta, x = self.at.model.curve, self.at.theta[:, 0], self.at.model.to_x(doses)
        if self.solver == "classes" and isinstance(curve, TwoParameterCurve):
            c = curve.position(theta, x)
            psi = curve.psi(c)
            return np.asarray(psi / (1 + self.saturation * psi) * Quadratic(*self.gradient)(c))
        f = curve.regressor(theta, x)
        return np.asarray(np.einsum("i...,ij,j...", f, np.reshape(self.gradient, (len(f), -1)), f))

    def sections(self) -> list[Section]:
        rows = [
            [number(dose, 6), f"{weight:.4f}"]
            for dose, weight in zip(self.doses, self.weights, strict=True)
        ]
        certified = f"Certified at least {at_least(self.efficiency_bound)} efficient."
        if self.local:
            certified = (
                "Checked only against small changes: for this criterion, that does not rule out a "
                "better design elsewhere."
            )
        lines = f"Class: {self.support_class}.", certified
        return [
            Section(
                f"Optimal design for {self.criterion}",
                [Table(["dose", "weight"], rows, ">>"), *lines],
            )
        ]

    def to_dict(self) -> dict[str, Any]:
        at = {**vars(self.at), "model": self.at.model.to_dict()}
        return dict(strict_json({**vars(self), "at": at}))

    @classmethod
    def from_dict(cls, body: dict[str, Any]) -> "Design":
        at = Guess(
            Model(**body["at"]["model"]),
            body["at"]["alpha"],
            body["at"]["beta"],
            others=tuple(body["at"].get("others", ())),
        )
        gradient = tuple(math.nan if term is None else term for term in body["gradient"])
        plain = {name: body[name] for name in ("efficiency_bound", "support_class", "criterion")}
        plain["solver"] = body.get("solver", "classes")
        plain["saturation"] = body.get("saturation", 0.0)
        plain["local"] = body.get("local", body["criterion"].startswith("fieller"))
        return cls(
            frozen(body["doses"]), frozen(body["weights"]), at=at, gradient=gradient, **plain
        )


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Displayed):
    """The next stage: run `counts[i]` subjects at `doses[i]`.

    `efficiency` compares the study so far plus this stage with the same plus `design`, the
    unconstrained optimum. `basis` is "fit", "guess" or "search". `forecast` holds the intervals
    expected afterwards, and `repeat_subjects` how many subjects at the earlier doses would do as
    well. `fit` is None for a plan made from a guess or read back from a store.
    """

    doses: Array
    counts: Array
    efficiency: float
    basis: str
    design: Design
    criterion: str
    dose_range: tuple[float, float]
    protocol: Protocol
    reason: str
    forecast: tuple[Estimate, ...] = ()
    repeat_subjects: float | None = None
    warnings: tuple[Notice, ...] = ()
    fit: Fit | None = None
    unit: str = ""
    number: int | None = None
    """The plan's number in its study, once it is stored."""
    sheet: str = ""
    """The code on a stored plan's bench sheet, by which its results find their way back."""
    vessel: int | None = None
    """If results are to be recorded vessel by vessel, the subjects in each."""

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    @property
    def model(self) -> Model:
        return self.design.at.model

    @property
    def expected(self) -> Array | None:
        """One subject's expected response at each dose, unless the stage is a search."""
        if self.basis == "search" or not self.model.family.can_be_fitted:
            return None
        means = self.model.expected(self.design.at.theta, self.doses)
        return np.asarray(means * self.protocol.exposure)

    @property
    def targets(self) -> list[Target]:
        named = (Target.parse(part) for part in self.criterion.removeprefix("fieller:").split(","))
        return [target for target in named if target]

    def table(self) -> Table:
        header = [labelled("dose", self.unit), "subjects"]
        rows = [
            [exact(dose), str(count)] for dose, count in zip(self.doses, self.counts, strict=True)
        ]
        if (expected := self.expected) is not None:
            header.append("expected response")
            for row, count, mean in zip(rows, self.counts, expected, strict=True):
                row.append(self.model.family.expected_in_words(mean, count))
        return Table(header, rows, ">>>"[: len(header)])

    def sections(self) -> list[Section]:
        known = self.fit.sections(self.targets, self.unit) if self.fit else []
        if self.basis == "guess":
            values = self.design.at.in_words()
            known.append(Section("What we assume", [f"Model: {self.model}; guessed {values}."]))
        return [*known, self.to_run(), *self.explanation()]

    def to_run(self) -> Section:
        return Section(f"What to run: {plural(self.n, 'subject')}", [self.table(), *self.warnings])

    def explanation(self) -> list[Section]:
        gains: list[str | Table] = []
        if self.forecast:
            rows = [[estimate.name, self._limits(estimate)] for estimate in self.forecast]
            gains.append(Table(["", "expected 95% interval after this stage"], rows))
        if self.repeat_subjects is not None:
            needed = plural(round(self.repeat_subjects), "subject")
            gains.append(f"Repeating the earlier doses would need about {needed} to match it.")
        why = [self.reason]
        if rules := str(self.protocol):
            cost = f"Efficiency under it: {at_least(self.efficiency)} of the unconstrained optimum."
            # A search's optimum is at working values, so falling short of it means little.
            why.append(f"Protocol: {rules}." + f" {cost}" * (self.basis != "search"))
        return [Section("What it buys", gains), Section("Why these doses", why)]

    def _limits(self, estimate: Estimate) -> str:
        target = Target.parse(estimate.name)
        has_unit = target and self.model.is_dose(target) and math.isfinite(estimate.upper)
        return with_unit(estimate.limits(), self.unit if has_unit else "")

    def to_dict(self) -> dict[str, Any]:
        plain = "doses", "counts", "n", "efficiency", "basis", "criterion", "dose_range", "expected"
        return {
            "fit": self.fit.to_dict(self.targets) if self.fit else None,
            **strict_json(
                {
                    name: getattr(self, name)
                    for name in (*plain, "reason", "repeat_subjects", "unit", "number")
                }
            ),
            **({"sheet": self.sheet} if self.sheet else {}),
            **({"vessel": self.vessel} if self.vessel else {}),
            "design": self.design.to_dict(),
            "protocol": self.protocol.to_dict(),
            "forecast": {estimate.name: estimate.to_dict() for estimate in self.forecast},
            "warnings": [vars(notice) for notice in self.warnings],
        }

    @classmethod
    def from_dict(cls, body: dict[str, Any]) -> "Plan":
        def ends(lower: float | None, upper: float | None) -> tuple[float, float]:
            return -math.inf if lower is None else lower, math.inf if upper is None else upper

        forecast = [
            Estimate(name, e["value"], *ends(e["lower"], e["upper"]), e["method"], e["level"])
            for name, e in body["forecast"].items()
        ]
        plain = "efficiency", "basis", "criterion", "reason", "repeat_subjects", "unit", "number"
        return cls(
            doses=frozen(body["doses"]),
            counts=frozen(body["counts"], int),
            design=Design.from_dict(body["design"]),
            dose_range=ends(*body["dose_range"]),
            protocol=Protocol.of(body["protocol"]),
            forecast=tuple(forecast),
            warnings=tuple(Notice(**notice) for notice in body["warnings"]),
            sheet=body.get("sheet", ""),
            vessel=body.get("vessel"),
            **{name: body[name] for name in plain},
        )
