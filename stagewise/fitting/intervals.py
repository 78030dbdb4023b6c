"""Confidence intervals for one target, on whole batches of fits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special

from stagewise.arrays import Array, Batch, Values
from stagewise.errors import StagewiseError, finite_number, one_of
from stagewise.fitting.background import Background
from stagewise.fitting.observations import Observations
from stagewise.fitting.profile import crossings, profile_of
from stagewise.models import Gradient, Model, Target, Theta

METHODS = {"fieller": "Fieller", "delta": "delta method", "profile": "profile likelihood"}


def checked_level(level: object) -> float:
    value = finite_number(level, "The confidence level")
    if not 0 < value < 1:
        raise StagewiseError(f"The level is a share between 0 and 1, not {value:g}. Try 0.95.")
    return value


@dataclass
class Inference(Batch):
    """Estimates with what is known of their precision.

    The covariance is `dispersion` over `information`. Where the dispersion was itself estimated,
    `df` is finite and intervals use Student's t.
    """

    model: Model
    data: Observations
    theta: Array
    information: Any
    dispersion: Values = 1.0
    df: Values = np.inf
    background: Background | None = None
    sds: Array | None = None
    """If it allows for variation, the typical value of each SD of a `Variation`, a row each."""
    shares_slope: bool = False
    """Whether other groups' data, which are not here, went into the slope."""

    @classmethod
    def at(cls, model: Model, data: Observations, theta: Theta) -> "Inference":
        return cls(model, data, theta, data.information(model.curve, theta))

    def covariance(self, first: Gradient, second: Gradient) -> Array:
        """The covariance of two quantities, from their gradients."""
        frames = (self.model.curve.reframe(self.theta, part) for part in (first, second))
        return np.asarray(self.dispersion * self.information.covariance(*frames))

    @property
    def matrix(self) -> Array:
        """The covariance of the parameters."""
        axes = [tuple(row) for row in np.eye(len(self.theta))]
        return np.array([[self.covariance(first, second) for second in axes] for first in axes])

    @property
    def slope(self) -> Array:
        return np.asarray(self.theta[1])

    @property
    def slope_z(self) -> Array:
        """The slope over its standard error."""
        axis = tuple(np.eye(len(self.theta))[1])
        return np.asarray(np.abs(self.slope) / np.sqrt(self.covariance(axis, axis)))

    @property
    def slope_is_clear(self) -> Array:
        """Whether |z| > 1.96. Heterogeneity is left out: it depends on how rows are grouped."""
        return (
            self if self.model.family.has_scale else replace(self, dispersion=1.0)
        ).slope_z > 1.96

    @property
    def inflation(self) -> Array:
        """The squared width of a 95% interval, over what the information alone would give."""
        widening = self.dispersion * np.square(self.quantile(0.95) / special.ndtri(0.975))
        return np.asarray(np.where(widening > 0, widening, 1.0) + np.zeros_like(self.slope))

    @property
    def planning_information(self) -> Any:
        """That of the data as the planner counts it, if it is at hand."""
        return None if self.background else self.information

    def after(self, stage: Observations, subjects: float, times: float = 1, days: int = 1) -> Self:
        """What to expect after `days` of `times` this stage, if the estimates stay as they are.

        `subjects` is how many each day then has.
        """
        added = replace(stage, n=stage.n * stage.copies).information(self.model.curve, self.theta)
        df = self.df + subjects * days if self.model.family.has_scale else self.df
        return replace(self, information=self.information + added * (times * days), df=df)

    def quantile(self, level: float) -> Array:
        tail = (1 + level) / 2
        df, which = np.unique(self.df, return_inverse=True)
        values = np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
        return np.asarray(values[which])

    def interval(self, target: Target, method: str, level: float) -> tuple[Array, Array, Array]:
        """The estimate and its limits, in dose units if it is a dose. An open end is 0 or ±inf."""
        method, model = one_of(method, METHODS, "interval method"), self.model
        model.check_target(target)
        value = target.ratio(model.curve, self.theta).value
        below, above = self.shifts(target, method, checked_level(level))
        lower = np.where(np.isnan(value + below), -np.inf, value + below)
        upper = np.where(np.isnan(value + above), np.inf, value + above)
        if model.is_never_negative(target):
            lower = np.maximum(lower, 0)
        if model.is_dose(target):
            return model.to_dose(value), model.to_dose(lower), model.to_dose(upper)
        return value, lower, upper

    def shifts(self, target: Target, method: str, level: float) -> tuple[Array, Array]:
        """From the estimate to each limit, on the model's scale; NaN where there is none."""
        quantile, ratio = self.quantile(level), target.ratio(self.model.curve, self.theta)
        gradient, relative = ratio.gradient, ratio.relative_gradient
        error = np.sqrt(self.covariance(gradient, gradient))
        if method == "delta":
            return -quantile * error, quantile * error
        if method == "profile":
            if self.shares_slope:
                raise StagewiseError("A common slope has no profile intervals. Use fieller.")
            drop = self.dispersion * quantile**2 / 2
            below, above = crossings(profile_of(self.model.curve, self, target), error, drop)
            return below, above
        # The shifts d with d² = t²·Var(estimate − d·log bottom), the roots of a quadratic.
        cross = quantile**2 * self.covariance(gradient, relative)
        one_minus_g = 1 - quantile**2 * self.covariance(relative, relative)
        one_minus_g = np.where(one_minus_g > 0, one_minus_g, np.nan)
        reach = np.sqrt(cross**2 + one_minus_g * (quantile * error) ** 2)
        return (-cross - reach) / one_minus_g, (-cross + reach) / one_minus_g

    def reach(self, gradient: Gradient, level: float) -> Array:
        """Half the width of the interval for a quantity that is linear in the parameters."""
        return np.asarray(self.quantile(level) * np.sqrt(self.covariance(gradient, gradient)))

    def band(self, dose: Array, level: float) -> tuple[Array, Array]:
        """Limits for the mean at each dose, for a batch of one."""
        reach = partial(self.reach, level=checked_level(level))
        lower, upper = self.model.curve.band(self.theta, self.model.to_x(dose), reach)
        return lower, upper
