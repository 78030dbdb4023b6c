"""One study's fit, by statsmodels, behind the existence check and with its answer checked."""

import warnings
from typing import Any

import numpy as np

from stagewise.arrays import Array
from stagewise.fitting.existence import Status
from stagewise.fitting.maximum_likelihood import Estimates, maximum_likelihood, newton
from stagewise.fitting.observations import Observations
from stagewise.models import Curve
from stagewise.models.binary import BinaryCurve


def fit_glm(curve: Curve, data: Observations) -> Estimates:
    """Fit a batch of one. The batched engine gives the status, and a start where one is needed."""
    scored = maximum_likelihood(curve, data)
    if scored.status[0] != Status.OK:
        return scored
    try:
        alpha, beta = (_rates if curve.kind == "rate" else _linear)(curve, data, scored)
    except (ValueError, np.linalg.LinAlgError):  # statsmodels gives up on extreme weights
        return scored
    log_likelihood = data.log_likelihood(curve, scored.alpha, scored.beta)
    if data.log_likelihood(curve, alpha, beta) >= log_likelihood - 1e-12 * np.abs(log_likelihood):
        return Estimates(scored.status, alpha, beta)
    return scored


def _linear(curve: Curve, data: Observations, scored: Estimates) -> tuple[Array, Array]:
    from statsmodels.genmod import families

    # statsmodels loses the slope when doses are tiny or far from zero.
    scaled, centre, scale = data.standardised()
    x, n, y = scaled.x[:, 0], scaled.n[:, 0], scaled.y[:, 0]
    start = np.r_[scored.alpha + scored.beta * centre, scored.beta * scale]
    if isinstance(curve, BinaryCurve):
        family = families.Binomial(_link(curve), check_link=False)
        a, b = _irls(np.c_[y, n - y], x, family, None if curve.concave else start)
    else:
        a, b = _irls(y, x, families.Poisson(), None, exposure=n)
    # It clips probabilities and never halves a step, so it can stop short without a word.
    # The exact score decides: where that is already zero, this changes nothing.
    a, b, _ = newton(curve, scaled, a, b)
    return a - b * centre / scale, b / scale


def _rates(curve: Curve, data: Observations, scored: Estimates) -> tuple[Array, Array]:
    from statsmodels.genmod import families

    # 1/mean = 1/α + (β/α)/x, in units in which both coefficients start at 1.
    family = families.Gaussian(families.links.InversePower())
    y, x = data.rate[:, 0] / scored.alpha, scored.beta / data.x[:, 0]
    a, b = _irls(y, x, family, np.ones(2), var_weights=data.n[:, 0], scale=1.0)
    return scored.alpha / a, scored.beta * b / a


def _irls(
    y: Array,
    x: Array,
    family: Any,
    start: Array | None,
    scale: float | None = None,
    **weights: Array,
) -> tuple[Array, Array]:
    from statsmodels.genmod.generalized_linear_model import GLM

    with warnings.catch_warnings():
        # Existence is settled, and any two-dose fit would raise a false separation warning.
        warnings.simplefilter("ignore")
        model = GLM(y, np.c_[np.ones_like(x), x], family=family, **weights)
        result = model.fit(start, scale=scale, tol=1e-10, tol_criterion="params")
    return result.params[:1], result.params[1:]


def _link(curve: BinaryCurve) -> Any:
    from statsmodels.genmod.families.links import Link

    floor, ceiling = curve.plateaus

    class CurveLink(Link):  # type: ignore[misc]
        def __call__(self, p: Array) -> Any:
            return curve.quantile(np.clip((p - floor) / (ceiling - floor), 1e-15, 1 - 1e-15))

        def inverse(self, c: Array) -> Array:
            return curve.mean(c)

        def inverse_deriv(self, c: Array) -> Any:
            tails = curve.tails(c)
            return np.exp(tails.log_p) * tails.reverse_hazard

        def deriv(self, p: Array) -> Any:
            return 1 / self.inverse_deriv(self(p))

    return CurveLink()
