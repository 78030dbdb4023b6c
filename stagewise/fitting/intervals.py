"""Confidence intervals for one target, on whole batches of fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from stagewise.arrays import Array, Batch, Values
from stagewise.design.paper.information import Information
from stagewise.errors import StagewiseError, finite_number, one_of
from stagewise.fitting.background import Background
from stagewise.fitting.maximum_likelihood import best_vmax
from stagewise.fitting.observations import Observations
from stagewise.minimise import minimise
from stagewise.models import Model, Target

METHODS = {"fieller": "Fieller", "delta": "delta method", "profile": "profile likelihood"}
_NUISANCE_GRID = np.sinh(np.linspace(-6, 6, 13))[:, None]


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
    alpha: Array
    beta: Array
    information: Information
    dispersion: Values = 1.0
    df: Values = np.inf
    background: Background | None = None

    @classmethod
    def at(cls, model: Model, data: Observations, alpha: Array, beta: Array) -> "Inference":
        return cls(model, data, alpha, beta, data.information(model.curve, alpha, beta))

    def covariance(self, first: tuple[Values, Values], second: tuple[Values, Values]) -> Array:
        """The covariance of two quantities, from their gradients in (α, β)."""
        frames = (self.model.curve.reframe(self.alpha, self.beta, part) for part in (first, second))
        return np.asarray(self.dispersion * self.information.covariance(*frames))

    @property
    def slope_is_clear(self) -> Array:
        """Whether |z| > 1.96. Heterogeneity is left out: it depends on how rows are grouped."""
        plain = self if self.model.kind == "rate" else replace(self, dispersion=1.0)
        return np.asarray(self.beta**2 > 1.96**2 * plain.covariance((0.0, 1.0), (0.0, 1.0)))

    @property
    def inflation(self) -> Array:
        """The squared width of a 95% interval, over what the information alone would give."""
        widening = self.dispersion * np.square(self.quantile(0.95) / special.ndtri(0.975))
        return np.asarray(np.where(widening > 0, widening, 1.0) + np.zeros_like(self.alpha))

    def after(self, added: Information, subjects: float) -> "Inference":
        """What to expect once more subjects are run, if the estimates stay where they are."""
        df = self.df + subjects if self.model.kind == "rate" else self.df
        return replace(self, information=self.information + added, df=df)

    def quantile(self, level: float) -> Array:
        tail = (1 + level) / 2
        df, which = np.unique(self.df, return_inverse=True)
        values = np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
        return np.asarray(values[which])

    def interval(self, target: Target, method: str, level: float) -> tuple[Array, Array, Array]:
        """The estimate and its limits, in dose units if it is a dose. An open end is 0 or ±inf."""
        method, model = one_of(method, METHODS, "interval method"), self.model
        model.check_target(target)
        quantile = self.quantile(checked_level(level))
        ratio = target.ratio(model.curve, self.alpha, self.beta)
        relative = ratio.bottom_gradient[0] / ratio.bottom, ratio.bottom_gradient[1] / ratio.bottom
        value, error = ratio.value, np.sqrt(self.covariance(ratio.gradient, ratio.gradient))
        if method == "delta":
            below, above = -quantile * error, quantile * error
        elif method == "fieller":
            lean = quantile**2 * self.covariance(ratio.gradient, relative)
            slack = 1 - quantile**2 * self.covariance(relative, relative)
            reach = np.sqrt(lean**2 + slack * (quantile * error) ** 2)
            below, above = (-lean - reach) / slack, (-lean + reach) / slack
            below, above = np.where(slack > 0, below, np.nan), np.where(slack > 0, above, np.nan)
        else:
            height = self._profile(target, ratio.gradient, relative, value)
            below, above = _crossings(height, error, self.dispersion * quantile**2 / 2)
        lower = np.where(np.isnan(value + below), -np.inf, value + below)
        upper = np.where(np.isnan(value + above), np.inf, value + above)
        if model.kind == "rate" or (model.kind == "count" and model.is_dose(target)):
            lower = np.maximum(lower, 0)
        if model.is_dose(target):
            return model.to_dose(value), model.to_dose(lower), model.to_dose(upper)
        return value, lower, upper

    def band(self, dose: Array, level: float) -> tuple[Array, Array]:
        """Limits for the mean at each dose, for a batch of one."""
        curve, x, alpha = self.model.curve, self.model.to_x(dose), self.alpha
        c, quantile = curve.position(alpha, self.beta, x), self.quantile(checked_level(level))
        if curve.kind == "rate":
            gradient = c, -alpha * c / (self.beta + x)
            reach = quantile * np.sqrt(self.covariance(gradient, gradient))
            return alpha * c - reach, alpha * c + reach
        # Limits on c, passed through the curve, stay within what a response can be.
        reach = quantile * np.sqrt(self.covariance((1.0, x), (1.0, x)))
        return curve.mean(c - reach, alpha), curve.mean(c + reach, alpha)

    def _profile(
        self, target: Target, gradient: Any, relative: Any, value: Array
    ) -> Callable[[Array], Array]:
        """The best log-likelihood among curves whose target is `shift` from its estimate."""
        if self.model.kind == "rate":
            return lambda shift: self._best_rates(target, 1 + shift / value)
        first, second = (
            self.model.curve.reframe(self.alpha, self.beta, g) for g in (gradient, relative)
        )
        info = self.information

        def height(shift: Array) -> Array:
            # Such curves are c + u + v·(c − mean) with (u, v) on a line. Start at the line's
            # point nearest the fit, and move along it in standard errors.
            level = first[0] - shift * second[0]
            slope = first[1] - shift * second[1] - level * info.mean
            size = level**2 / info.mass + slope**2 / info.spread
            point = shift * level / info.mass / size, shift * slope / info.spread / size
            norm = np.sqrt(size * info.mass * info.spread)
            state = self, point, (-slope / norm, level / norm)
            grid = _NUISANCE_GRID + np.zeros_like(shift)
            return _highest(_depth_on_line, state, grid, 1e-9)

        return height

    def _best_rates(self, target: Target, factor: Array) -> Array:
        factor = np.maximum(factor, 1e-12)
        if self.model.is_dose(target):
            return np.asarray(-best_vmax(self.data, (self.beta * factor)[None])[1][0] / 2)

        def depth(log_km: Array, state: tuple[Observations, Array]) -> Array:
            curve = self.model.curve
            return -np.array([state[0].log_likelihood(curve, state[1], np.exp(k)) for k in log_km])

        state = self.data, self.alpha * factor
        grid = np.log(self.beta) + np.log(np.maximum(factor, 1)) + np.linspace(-12, 6, 19)[:, None]
        return _highest(depth, state, grid, 3e-7)


def _highest(
    depth: Callable[[Array, Any], Array], state: Any, grid: Array, tolerance: float
) -> Array:
    return np.asarray(-depth(minimise(depth, state, grid, tolerance)[None], state)[0])


def _depth_on_line(along: Array, state: tuple[Inference, Any, Any]) -> Array:
    fit, point, direction = state
    c, along = fit.alpha + fit.beta * fit.data.x, along[:, None]
    moved = c + point[0] + along * direction[0]
    moved = moved + (point[1] + along * direction[1]) * (c - fit.information.mean)
    if fit.background:
        return -fit.background.best_log_likelihood(fit.data, moved)
    return np.asarray(-fit.model.curve.log_likelihood_at(moved, fit.data.n, fit.data.y).sum(axis=1))


def _crossings(height: Callable[[Array], Array], error: Array, drop: Array) -> list[Array]:
    """How far each way the profile has fallen by `drop`; NaN if it is above that at infinity.

    Bisection runs on an angle whose tangent is the shift, so infinity is an ordinary end.
    """
    floor, shifts = height(np.zeros_like(error)) - drop, []
    for side in (-1, 1):
        inner, outer = np.zeros_like(error), np.full_like(error, side * (np.pi / 2 - 1e-7))
        bounded = height(error * np.tan(outer)) < floor
        for _ in range(30):
            middle = (inner + outer) / 2
            beyond = height(error * np.tan(middle)) < floor
            inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
        shifts.append(np.where(bounded, error * np.tan((inner + outer) / 2), np.nan))
    return shifts
