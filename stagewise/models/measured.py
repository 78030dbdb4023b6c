"""Curves for responses that are counted or measured."""

import math
from typing import Any, ClassVar

import numpy as np

from stagewise.arrays import Array, Values
from stagewise.models.curve import Curve, Geometry, Kind, Likelihood, Ratio


class Poisson(Curve, name="poisson"):
    """A count with mean eᶜ for each unit of exposure."""

    kind: ClassVar[Kind] = "count"
    geometry: ClassVar[Geometry] = "type-II"
    theorem = "Theorem 4"

    def psi(self, c: Array) -> Array:
        return np.asarray(np.exp(c))

    def psi_slope(self, c: Array) -> Array:
        return np.ones_like(c)

    def mean(self, c: Array, alpha: Values) -> Array:
        return np.asarray(np.exp(c))

    def likelihood(self, c: Array, n: Array, y: Array) -> Likelihood:
        expected = n * np.exp(np.minimum(c, 600))
        return Likelihood(y * c - expected, y - expected, expected)

    def effective_dose(self, alpha: Values, beta: Values, share: float) -> Ratio:
        """Counts have no ceiling: EDp is the dose that moves the count p% from that at dose 0."""
        change = np.where(np.less(beta, 0), math.log1p(-share), math.log1p(share))
        return Ratio(change, (0.0, 0.0), beta, (0.0, 1.0))


class MichaelisMenten(Curve, name="michaelis-menten"):
    """A rate αx/(β + x) with normal errors.

    Its position is the saturation c = x/(β + x), the paper's c divided by α. The regressor is
    then c·(1, α(c − 1)/β), so Ψ = c² and the other curves' machinery applies unchanged.
    """

    kind: ClassVar[Kind] = "rate"
    geometry: ClassVar[Geometry] = "type-II"
    theorem = "Theorem 5"
    concave = False
    parameter_names = ("Vmax", "Km")

    def psi(self, c: Array) -> Array:
        return np.asarray(c * c)

    def psi_slope(self, c: Array) -> Array:
        return 2 / c

    @property
    def width(self) -> float:
        return 0.8

    def position(self, alpha: Values, beta: Values, x: Values) -> Values:
        return 1 / (1 + np.divide(beta, x))

    def locate(self, alpha: Values, beta: Values, c: Values) -> Values:
        return beta * c / (1 - c)

    def reframe(self, alpha: Values, beta: Values, gradient: tuple[Values, Values]) -> Any:
        return gradient[0], gradient[0] + beta / alpha * gradient[1]

    def mean(self, c: Array, alpha: Values) -> Array:
        return np.asarray(alpha * c)

    def effective_dose(self, alpha: Values, beta: Values, share: float) -> Ratio:
        # Km is the ratio of the two coefficients in 1/mean = 1/α + (β/α)/x.
        odds = share / (1 - share)
        top = odds * beta / alpha
        return Ratio(top, (-top / alpha, odds / alpha), 1 / alpha, (-1 / alpha**2, 0.0))
