"""The rows of several groups together, each on its own group's curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stagewise.arrays import Array
from stagewise.fitting.observations import Observations
from stagewise.models.two_parameter import Likelihood


class CurveByRow:
    """Stands in for a curve where the groups' backgrounds differ. Axis 0 is the row."""

    def __init__(self, curves: Sequence[Any], group: Array) -> None:
        self._first = curves[0]
        self._parts = [
            (curve, np.flatnonzero(np.array([each == curve for each in curves])[group]))
            for curve in dict.fromkeys(curves)
        ]

    concave = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._first, name)

    def _each(self, method: str, *arrays: Array) -> Array:
        parts = [getattr(curve, method)(*(a[at] for a in arrays)) for curve, at in self._parts]
        order = np.argsort(np.concatenate([at for _, at in self._parts]))
        return np.concatenate(parts, axis=-arrays[0].ndim).take(order, axis=-arrays[0].ndim)

    def likelihood(self, c: Array, n: Array, y: Array) -> Likelihood:
        return Likelihood(*self._each("likelihood", c, n, y))

    def psi(self, c: Array) -> Array:
        return self._each("psi", c)

    def psi_slope(self, c: Array) -> Array:
        return self._each("psi_slope", c)


@dataclass(frozen=True)
class GroupRows:
    """`z` is x less its group's `centres`, over the one `spread`."""

    curve: Any
    group: Array
    z: Array
    n: Array
    y: Array
    centres: Array
    spread: float

    @classmethod
    def of(
        cls, curves: Sequence[Any], parts: Sequence[Observations], order: Any = slice(None)
    ) -> "GroupRows":
        group = np.repeat(np.arange(len(parts)), [len(part.x) for part in parts])[order]
        x, n, y = (np.concatenate([getattr(p, name)[:, 0] for p in parts])[order] for name in "xny")
        centres = np.bincount(group, n * x) / np.bincount(group, n)
        spread = float(np.sqrt(np.average(np.square(x - centres[group]), weights=n)))
        curve = curves[0] if len(set(curves)) == 1 else CurveByRow(curves, group)
        return cls(curve, group, (x - centres[group]) / spread, n, y, centres, spread)

    def theta(self, levels: Array, slope: float) -> Array:
        """Each group's α and β, from c = level + slope·z."""
        beta = slope / self.spread
        return np.array([levels - beta * self.centres, beta + 0 * levels])
