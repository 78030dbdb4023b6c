"""How far the rows scatter about the fitted curve, and what that does to the intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stagewise.arrays import Array, Batch, Values
from stagewise.fitting.observations import Observations
from stagewise.models import Curve
from stagewise.models.binary import BinaryCurve

HETEROGENEITY = ("auto", "on", "off")
_GROUP = 3
"""Below this many subjects a row, on average, Pearson's X² is not near χ²."""


@dataclass
class Scatter(Batch):
    """Pearson's X² (for rates, the residual sum of squares), and whether it can be tested."""

    pearson: Array
    df: Array
    grouped: Array

    @classmethod
    def of(cls, curve: Curve, rows: Observations, alpha: Array, beta: Array) -> "Scatter":
        if curve.kind == "rate":
            df = rows.measurements - 2 + np.zeros_like(alpha)
            return cls(-2 * rows.log_likelihood(curve, alpha, beta), df, df < 0)
        c = curve.position(alpha, beta, rows.x)
        variance = expected = rows.n * curve.mean(c, alpha)
        residual, count = rows.y - expected, np.count_nonzero(rows.n, axis=0)
        size = rows.y.sum(axis=0)
        if isinstance(curve, BinaryCurve):
            variance, size = expected * curve.complement(c), rows.n.sum(axis=0)
        terms = np.where(np.abs(residual) > 1e-12 * rows.n, residual**2 / variance, 0)
        return cls(np.minimum(terms.sum(axis=0), 1e100), count - 2.0, size >= _GROUP * count)

    @property
    def lacks_fit(self) -> Array:
        df, which = np.unique(self.df, return_inverse=True)
        return np.asarray(
            self.grouped & (self.df > 0) & (self.pearson > special.chdtri(df, 0.05)[which])
        )

    def dispersion(self, curve: Curve, heterogeneity: str) -> tuple[Values, Values]:
        """The factor on the covariance, and its degrees of freedom."""
        factor = np.where(self.df > 0, self.pearson / self.df, np.nan)
        if curve.kind == "rate":
            return factor, self.df
        widen = (
            self.lacks_fit if heterogeneity == "auto" else (self.df > 0) & (heterogeneity == "on")
        )
        # Less scatter than chance allows is luck, and must not narrow an interval.
        return np.where(widen, np.maximum(factor, 1), 1.0), np.where(widen, self.df, np.inf)
