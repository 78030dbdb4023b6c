"""Limits for ED50 where the slope has no finite estimate, because only one dose is partial."""

import numpy as np
from scipy import special

from stagewise.arrays import Array
from stagewise.fitting.observations import Observations
from stagewise.minimise import minimise
from stagewise.models.binary import BinaryCurve

_SLOPES = np.linspace(-16, 24, 81)[:, None]
"""The logarithms of the slopes to try, for doses that span 1."""


def has_one_partial_dose(data: Observations) -> bool:
    """For separated data, in a batch of one."""
    return bool(np.count_nonzero((data.y > 0) & (data.y < data.n)) == 1)


def ed50_limits(curve: BinaryCurve, data: Observations, level: float) -> Array:
    """Profile-likelihood limits on the model's scale.

    Ever steeper curves through the partial result approach the saturated likelihood. An ED50
    further off needs a shallower curve, which the doses on either side contradict.
    """
    rate, failures = data.rate, data.n - data.y
    saturated = (special.xlogy(data.y, rate) + special.xlog1py(failures, -rate)).sum()
    floor = saturated - special.chdtri(1, 1 - level) / 2
    partial, span = float(data.x[(data.y > 0) & (failures > 0)][0]), float(np.ptp(data.x))
    direction = np.sign(((data.y - data.n * data.y.sum() / data.n.sum()) * data.x).sum())

    def deviance(log_slope: Array, ed50: Array) -> Array:
        c = curve.quantile(0.5) + direction * np.exp(log_slope)[:, None] * (data.x - ed50) / span
        return np.asarray(-curve.log_likelihood_at(c, data.n, data.y).sum(axis=1))

    def is_excluded(angle: Array) -> Array:
        ed50 = partial + span * np.tan(angle)
        best = minimise(deviance, ed50, _SLOPES + np.zeros(2), 1e-10)
        return np.asarray(-deviance(best[None], ed50)[0] < floor)

    # Both limits at once, on an angle whose tangent is the distance, so that infinity is an end.
    inner, outer = np.zeros(2), np.array([-1, 1]) * (np.pi / 2 - 1e-6)
    bounded = is_excluded(outer)
    for _ in range(34):
        beyond = is_excluded(middle := (inner + outer) / 2)
        inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
    return np.where(bounded, partial + span * np.tan(inner), [-np.inf, np.inf])
