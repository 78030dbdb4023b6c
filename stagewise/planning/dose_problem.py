"""The bridge between a lab's doses and the curve's own axis, at a batch of parameter values."""

import math
from dataclasses import dataclass

import numpy as np

from stagewise.arrays import Array, Batch, Values, clip
from stagewise.design.criteria import Criterion
from stagewise.design.paper.classes import SupportClass, complete_class
from stagewise.design.paper.information import Information
from stagewise.design.problem import Problem
from stagewise.errors import StagewiseError
from stagewise.fitting.observations import Observations
from stagewise.models import Model


@dataclass
class Frame(Batch):
    model: Model
    low: float
    high: float
    alpha: Array
    beta: Array
    inflation: Values = 1.0
    """How much heterogeneity, and Student's t, widen the fit's squared intervals."""

    def position(self, dose: Values) -> Array:
        return np.asarray(self.model.curve.position(self.alpha, self.beta, self.model.to_x(dose)))

    def dose(self, c: Array) -> Array:
        """The dose at each position, exactly the range's end where it is that but for rounding."""
        x = self.model.curve.locate(self.alpha, self.beta, c)
        dose = clip(self.model.to_dose(x), self.low, self.high)
        for end in (self.low, self.high):
            if math.isfinite(end):
                dose = np.where(c == self.position(end), end, dose)
        return dose

    def information(self, dose: Array, counts: Array) -> Information:
        """The information of some doses, one row each. Controls have none."""
        rows = Observations.of_rows(self.model, dose, counts, counts)
        return rows.information(self.model.curve, self.alpha, self.beta)

    def ends(self) -> tuple[Array, Array]:
        """The range on the curve's axis. A falling curve swaps its ends."""
        positive = self.model.is_log or self.model.kind == "rate"
        first = self.position(max(self.low, 0) if positive else self.low)
        second = self.position(self.high)
        return np.minimum(first, second), np.maximum(first, second)

    def describe(self, support_class: SupportClass) -> str:
        """The class on this range, in words, for a batch of one."""
        lower, upper = self.ends()
        rising = self.model.kind == "rate" or self.beta[0] > 0
        return support_class.on(lower[0], upper[0]).describe(rising=rising)

    def matrix(self, information: Information) -> Array:
        """The information for (α, β), for a batch of one."""
        axes = [
            self.model.curve.reframe(self.alpha[0], self.beta[0], axis)
            for axis in ((1.0, 0.0), (0.0, 1.0))
        ]
        roots = np.linalg.solve(np.transpose(axes), [[1, 0], [information.mean[0], 1]])
        return np.asarray(roots * np.r_[information.mass, information.scatter] @ roots.T)

    def problem(self, criterion: Criterion, earlier: Information, subjects: float) -> Problem:
        """The design problem for a stage of `subjects`, after earlier stages worth `earlier`."""
        curve, (lower, upper) = self.model.curve, self.ends()
        if math.isinf(self.high - self.low):
            lower, upper = self._closed(lower, upper)
        curve.check(float(lower.min()), float(upper.max()))
        loss = criterion.loss(curve, self.alpha, self.beta)
        inflation = self.inflation if criterion.is_interval else 1.0
        return Problem.of(curve, lower, upper, earlier, loss, subjects, inflation)

    def _closed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Close an open range where subjects have ceased to say anything, if they ever do."""
        curve, ends = self.model.curve, []
        if self.model.kind == "rate" and math.isinf(self.high):
            raise StagewiseError(
                "There is no optimal design without a highest dose: the nearer the rate comes to "
                "Vmax, the more it tells. Give the highest concentration that you can run."
            )
        inner = clip(0.0, lower, upper)
        for side, end in ((-1, lower), (1, upper)):
            if np.isfinite(end).all():
                ends.append(end)
                continue
            c = inner + side * (1 + np.abs(inner)) * 2.0 ** np.arange(21)[:, None]
            worth = np.fmax(curve.psi(c) * c * c, 0)
            worth[worth < 1e-60 * worth.max(axis=0)] = 0  # So far out, Ψ is only rounding.
            if not np.all(worth[-1] <= 0.999 * worth[-7]) or np.isinf(worth).any():
                which = "highest" if side * self.beta[0] > 0 else "lowest"
                raise StagewiseError(
                    f"There is no optimal design without a {which} dose: a subject tells more the "
                    f"further out it is placed, without end. Give the {which} dose that you can "
                    "run."
                )
            matters = (worth > 1e-20 * worth.max(axis=0)).any(axis=1)
            ends.append(c[min(np.flatnonzero(matters).max(initial=0) + 1, len(c) - 1)])
        return ends[0], ends[1]


def loewner_step(problem: Problem) -> SupportClass:
    """The complete class for the curve on the range. It sees no criterion and no earlier data."""
    if problem.curve.geometry != "formula":
        return complete_class(problem.curve)
    from stagewise.theory.classify import justified_class  # sympy is slow to import

    return justified_class(problem.curve, float(problem.lower.min()), float(problem.upper.max()))
