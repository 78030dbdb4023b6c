"""What the fitter and the planner need to know about a two-parameter curve."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from stagewise.arrays import Array, Values
from stagewise.errors import StagewiseError

Kind = Literal["binary", "count", "rate", "design-only"]
Geometry = Literal["even", "even-cusp", "type-II", "two-point", "formula", "unknown"]

CURVES: dict[str, type["Curve"]] = {}


class Ratio(NamedTuple):
    """A quantity top/bottom, with each part's gradient in (α, β), as Fieller's theorem needs."""

    top: Values
    top_gradient: tuple[Values, Values]
    bottom: Values = 1.0
    bottom_gradient: tuple[Values, Values] = (0.0, 0.0)

    @property
    def value(self) -> Values:
        return np.divide(self.top, self.bottom)

    @property
    def gradient(self) -> tuple[Values, Values]:
        (top_a, top_b), (bottom_a, bottom_b) = self.top_gradient, self.bottom_gradient
        value = self.value
        return (top_a - value * bottom_a) / self.bottom, (top_b - value * bottom_b) / self.bottom


class Likelihood(NamedTuple):
    """Each row's log-likelihood, its slope in c, and minus its second derivative."""

    value: Array
    score: Array
    curvature: Array


@dataclass(frozen=True)
class Curve:
    """A curve on which one subject at position c has information Ψ(c)·(1, c)(1, c)ᵀ.

    The defaults are those of a generalised linear model, where c = α + βx. A subclass that is
    given a name, as in `class Logit(BinaryCurve, name="logit")`, becomes a model.
    """

    kind: ClassVar[Kind]
    geometry: ClassVar[Geometry] = "unknown"
    """The property of Ψ that decides its complete class."""
    theorem: ClassVar[str] = "Corollary 3"
    """Where the paper shows that a type II curve needs only the top dose and one more."""
    cusps: ClassVar[tuple[float, ...]] = ()
    concave: ClassVar[bool] = True
    """Whether the log-likelihood is concave, so that any start finds its maximum."""
    parameter_names: ClassVar[tuple[str, str]] = ("α", "β")

    def __init_subclass__(cls, name: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if name:
            CURVES[name] = cls

    def psi(self, c: Array) -> Array:
        raise NotImplementedError

    def psi_slope(self, c: Array) -> Array:
        """The derivative of log Ψ."""
        step = 1e-6 * np.maximum(np.abs(c), 1e-3)
        return np.asarray(np.log(self.psi(c + step) / self.psi(c - step)) / (2 * step))

    def peak(self, lower: Array, upper: Array) -> Array:
        """A position in each range at or near which Ψ is largest."""
        return np.asarray(np.minimum(np.maximum(self.mode, lower), upper))

    def check(self, lower: float, upper: float) -> None:
        """Refuse a range of c on which Ψ cannot be used. The built-in curves have none."""

    @property
    def mode(self) -> float:
        return math.inf

    @property
    def width(self) -> float:
        """The span of c over which most of the response happens."""
        return math.log(20)

    def position(self, alpha: Values, beta: Values, x: Values) -> Values:
        return alpha + beta * x

    def locate(self, alpha: Values, beta: Values, c: Values) -> Values:
        """The inverse of `position`."""
        return (c - alpha) / beta

    def reframe(self, alpha: Values, beta: Values, gradient: tuple[Values, Values]) -> Any:
        """Turn a gradient in (α, β) into the basis in which a subject's regressor is (1, c)."""
        return gradient[0], alpha * gradient[0] + beta * gradient[1]

    def mean(self, c: Array, alpha: Values) -> Array:
        raise StagewiseError("A model given by Ψ alone has no mean. Give P(c) as `probability`.")

    def likelihood(self, c: Array, n: Array, y: Array) -> Likelihood:
        raise NotImplementedError

    def log_likelihood_at(self, c: Array, n: Array, y: Array) -> Array:
        """The likelihood's `value` alone, which some curves can give more quickly."""
        return self.likelihood(c, n, y).value

    def effective_dose(self, alpha: Values, beta: Values, share: float) -> Ratio:
        """The x at which `share` of the full response is reached."""
        raise StagewiseError(
            "A model given by Ψ alone has no effective doses. Give P(c) as `probability`, "
            "or choose a criterion such as D."
        )
