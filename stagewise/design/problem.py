"""A batch of design problems, and designs that answer them."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.arrays import Array, Batch, Values, clip
from stagewise.design.paper.information import TINY, Information
from stagewise.design.paper.losses import Loss, Point, mix
from stagewise.models import Curve


@dataclass
class Problem(Batch):
    """Where in [lower, upper] should a stage go, to minimise the loss of earlier + stage?

    Information is scaled so that the stage has a mass near 1 at `anchor`, the best place in the
    range. That keeps ranges far out in a tail from underflowing.
    """

    curve: Curve
    lower: Array
    upper: Array
    anchor: Array
    unit: Array
    """The distance from the anchor over which Ψ changes appreciably."""
    scale: Array
    """What turns Ψ into the mass of the whole stage."""
    earlier: Information
    loss: Loss

    @classmethod
    def of(
        cls,
        curve: Curve,
        lower: Array,
        upper: Array,
        earlier: Information,
        loss: Loss,
        subjects: float,
        inflation: Values = 1.0,
    ) -> "Problem":
        """A stage of `subjects`, after earlier stages worth `earlier`. The loss sees variances
        that are `inflation` times those that the information gives."""
        earlier = earlier * (1 / subjects)
        anchor = curve.peak(lower, upper)
        scale = 1 / np.maximum(curve.psi(anchor), 1e-290)
        scale = np.minimum(scale, 1e30 / earlier.mass)
        unit = np.fmin(upper - lower, 1 / (4 / curve.width + np.abs(curve.psi_slope(anchor))))
        scaled = Information(earlier.mass * scale + TINY, earlier.mean, earlier.scatter * scale)
        loss = loss.per(inflation * scale / subjects)
        return cls(curve, lower, upper, anchor, unit, scale, scaled, loss)

    @property
    def size(self) -> int:
        return int(self.lower.size)

    def point(self, c: Array) -> Point:
        return self.curve.psi(c) * self.scale, c

    def inside(self, c: Values) -> Array:
        return clip(c, self.lower, self.upper)

    def total(self, c: Array, weights: Array) -> Information:
        """The information of the earlier and a design, one row of `c` for each support point."""
        masses, total = weights * self.point(c)[0], self.earlier
        for mass, position in zip(masses, c, strict=True):
            total = total.add(mass, position)
        return total

    def value(self, c: Array, weights: Array) -> Array:
        return np.asarray(self.loss(self.total(c, weights)))

    def best_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The least loss on two positions, and the second one's weight."""
        points = self.point(first), self.point(second)
        share = self.loss.best_share(self.earlier, *points)
        return self.loss(mix(self.earlier, *points, share)), share

    def after(self, c: Array, weights: Array, rest: float) -> "Problem":
        """The problem that is left once part of the stage is placed, leaving the share `rest`."""
        return replace(self, earlier=self.total(c, weights), scale=self.scale * rest)

    def grid(self, nodes: int) -> Array:
        """Positions across the range, closest together near the anchor."""
        left, right = (
            np.arcsinh((end - self.anchor) / self.unit) for end in (self.lower, self.upper)
        )
        grid = self.anchor + self.unit * np.sinh(left + (right - left) * fractions(nodes))
        grid[0], grid[-1] = self.lower, self.upper
        return self.inside(grid)


def fractions(nodes: int) -> Array:
    return (np.arange(nodes) / (nodes - 1))[:, None]


@dataclass
class Support(Batch):
    """An approximate design for each problem: a row of `c` and `weights` for each point."""

    c: Array
    weights: Array
    loss: Array

    def improve(
        self, other: "Support", which: Array | slice = slice(None), by: float = 1e-9
    ) -> None:
        """Take over the designs in `other`, which answers the problems `which`, that are better."""
        better = np.flatnonzero(other.loss < self.loss[which] * (1 - by))
        columns, rows = np.arange(self.loss.size)[which][better], len(other.c)
        self.c[:, columns] = other.c[-1, better]
        self.weights[:, columns] = 0
        self.c[:rows, columns] = other.c[:, better]
        self.weights[:rows, columns] = other.weights[:, better]
        self.loss[columns] = other.loss[better]

    def widened(self) -> "Support":
        """The same designs with room for one more point."""
        c, weights = np.vstack([self.c, self.c[-1]]), np.vstack([self.weights, 0 * self.c[-1]])
        return Support(c, weights, self.loss.copy())
