"""Losses on the information, each with its best weights in closed form where there is one.

A loss halves when the information doubles. A new one needs only `__call__`: the base class finds
weights and gradients numerically.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stagewise.arrays import Array, Batch, Values, clip
from stagewise.design.paper.information import Information, Quadratic
from stagewise.minimise import golden_share

Point = tuple[Array, Array]
"""The mass that the whole stage would have at a position, and that position."""
Tangent = tuple[Quadratic, Values]
"""A matrix W, and the number that the certificate divides by tr(W·M₁) + max of the sensitivity."""


@dataclass
class Loss(Batch):
    def __call__(self, information: Information) -> Values:
        raise NotImplementedError

    def best_share(self, earlier: Information, first: Point, second: Point) -> Array:
        """The share of the stage to give `second`, when the rest goes to `first`."""
        return golden_share(lambda share: self(mix(earlier, first, second, share)))

    def matching(self, normal: Information) -> Information | None:
        """The information, up to a factor, at which this loss's gradient is `normal`⁻¹."""
        return None

    def tangent(self, information: Information) -> Tangent:
        """The gradient of 1/loss, up to a factor."""
        mass, mean, spread = information.mass, information.mean, information.spread
        step, reach = 1e-5, np.sqrt(spread / mass)

        def fall(scale: float, shift: float, stretch: float) -> Values:
            def at(h: float) -> Values:
                moved = mean + h * shift * reach
                return self(Information(mass * (1 + h * scale), moved, spread * (1 + h * stretch)))

            return (at(-step) - at(step)) / (2 * step * self(information))

        form = Quadratic(
            mean, fall(1, 0, 0) / mass, fall(0, 1, 0) / (mass * reach), fall(0, 0, 1) / spread
        )
        return form, form.inner(information)

    def other_tangents(
        self, information: Information, first: Point, second: Point, angle: Array
    ) -> Tangent | None:
        """Where the loss has a corner, its other tangents, one for each angle within ±π/2."""
        return None

    def per(self, factor: Values) -> "Loss":
        """The loss of information that has been multiplied by `factor`.

        A loss that halves when the information doubles has the same optimum either way.
        """
        return self

    @property
    def has_ridge(self) -> bool:
        """Whether the best loss on two points has a crease that no single point can follow."""
        return False

    def sole_position(self) -> Values | None:
        """Where one dose alone would estimate the target, if there can be such a place."""
        return None


def mix(earlier: Information, first: Point, second: Point, share: Values) -> Information:
    return earlier.add(first[0] * (1 - share), first[1]).add(second[0] * share, second[1])


def _determinant(earlier: Information, first: Point, second: Point) -> tuple[Array, Array, Array]:
    """det = start + rise·w − dip·w² along the line from `first` to `second`."""
    at_first, at_second = first[0] * earlier.about(first[1]), second[0] * earlier.about(second[1])
    dip = first[0] * second[0] * np.square(first[1] - second[1])
    return earlier.mass * earlier.scatter + at_first, at_second - at_first + dip, dip


def _trace(targets: Information, earlier: Information, first: Point, second: Point) -> Point:
    """det·tr(B·M⁻¹) = start + rise·w along the same line."""
    at_first, at_second = first[0] * targets.about(first[1]), second[0] * targets.about(second[1])
    base = targets.mass * earlier.scatter + earlier.mass * targets.about(earlier.mean)
    return base + at_first, at_second - at_first


@dataclass
class Determinant(Loss):
    """√det V."""

    jacobian: Array

    def __call__(self, information: Information) -> Values:
        return self.jacobian / np.sqrt(information.mass * information.spread)

    def best_share(self, earlier: Information, first: Point, second: Point) -> Array:
        # det is quadratic in w, so the best weight is its vertex.
        _, rise, dip = _determinant(earlier, first, second)
        return clip(rise / (2 * dip), 0, 1)

    def matching(self, normal: Information) -> Information:
        return normal

    def tangent(self, information: Information) -> Tangent:
        return Quadratic(information.mean, 1 / information.mass, 0.0, 1 / information.spread), 2.0


@dataclass
class Variance(Loss):
    """The summed variance of some targets, whose gradients k make up B = Σ k·kᵀ."""

    targets: Information
    single: bool = False

    def __call__(self, information: Information) -> Values:
        return information.trace_of_inverse(self.targets)

    def best_share(self, earlier: Information, first: Point, second: Point) -> Array:
        # The loss is linear over quadratic in w, so its derivative vanishes at a quadratic's root.
        start, rise, dip = _determinant(earlier, first, second)
        top, top_rise = _trace(self.targets, earlier, first, second)
        lean = (top * rise - top_rise * start) / dip
        share = clip(lean / (top + np.sqrt(np.maximum(top * top + top_rise * lean, 0))), 0, 1)
        return np.where(dip > 0, share, lean > 0)

    def matching(self, normal: Information) -> Information:
        # M·H·M ∝ B is solved by the geometric mean of H⁻¹ and B.
        ratio = normal.mass * normal.scatter / (self.targets.mass * self.targets.spread)
        return normal + self.targets * np.asarray(np.sqrt(ratio))

    def tangent(self, information: Information) -> Tangent:
        mass, mean, spread = information.mass, information.mean, information.spread
        loss, lean = self(information), self.targets.mass * (self.targets.mean - mean)
        terms = self.targets.mass / mass**2, 2 * lean / (mass * spread)
        square = self.targets.about(mean) / spread**2
        return Quadratic(mean, terms[0] / loss, terms[1] / loss, square / loss), 1.0

    def other_tangents(
        self, information: Information, first: Point, second: Point, angle: Array
    ) -> Tangent | None:
        if not self.single:
            return None
        # By Cauchy–Schwarz any vector h bounds the variance from below, as (k·h)²/(hᵀ·M·h).
        tilt = np.tan(angle)
        form = Quadratic(self.targets.mean, 1.0, 2 * tilt, tilt * tilt)
        return form, form.inner(self.targets) / self(information)

    def sole_position(self) -> Values | None:
        return self.targets.mean if self.single else None


@dataclass
class Spectral(Loss):
    """Kiefer's Φp: the power mean of the eigenvalues of V. At p = ∞ it is the larger one."""

    targets: Information
    power: float

    @property
    def has_ridge(self) -> bool:
        return self.power > 20

    def _spectrum(self, information: Information) -> tuple[Array, Array]:
        """The larger eigenvalue, and the smaller as a share of it."""
        first = self.targets.mass / information.mass
        second = self.targets.about(information.mean) / information.spread
        lean = self.targets.mass * np.square(self.targets.mean - information.mean)
        off_diagonal = first * lean / information.spread
        larger = (first + second) / 2 + np.sqrt(np.square(first - second) / 4 + off_diagonal)
        product = first * self.targets.scatter / information.spread
        return larger, np.minimum(product / larger / larger, 1)

    def __call__(self, information: Information) -> Values:
        larger, ratio = self._spectrum(information)
        if np.isinf(self.power):
            return larger
        return larger * ((1 + ratio**self.power) / 2) ** (1 / self.power)

    def best_share(self, earlier: Information, first: Point, second: Point) -> Array:
        if not np.isinf(self.power):
            return super().best_share(earlier, first, second)
        # The least eigenvalue ℓ of M solves det(M − ℓ·B) = 0. For given ℓ that is quadratic in w;
        # at its vertex it is quadratic in ℓ.
        start, rise, dip = _determinant(earlier, first, second)
        top, top_rise = _trace(self.targets, earlier, first, second)
        volume, peak = self.targets.mass * self.targets.scatter, start + rise * rise / (4 * dip)
        lean = (top * rise - top_rise * start) / dip
        root = np.sqrt(np.maximum(top * top + top_rise * lean - 4 * volume * peak, 0))
        least = 2 * peak / (top + rise * top_rise / (2 * dip) + root)
        return clip((rise - least * top_rise) / (2 * dip), 0, 1)

    def matching(self, normal: Information) -> Information:
        if np.isinf(self.power):
            return self.targets
        # M ∝ H^(−1/(p+1)), and any power of a 2×2 matrix is a mix of itself and the identity.
        larger, ratio = self._spectrum(normal)
        wanted = ratio ** (1 / (self.power + 1))
        return normal + self.targets * ((wanted / ratio - 1) / (1 - wanted) / larger)

    def tangent(self, information: Information) -> Tangent:
        # V^(p+1) is a mix of V and V², by Cayley–Hamilton.
        _, ratio = self._spectrum(information)
        ratio = np.minimum(ratio, 1 - 1e-7)
        raised = ratio**self.power
        squared, _ = Variance(self.targets).tangent(information)
        of_square, of_plain = (1 - raised) * (1 + ratio), raised - ratio
        form = Quadratic(
            information.mean,
            of_square * squared.constant + of_plain / information.mass,
            of_square * squared.linear,
            of_square * squared.square + of_plain / information.spread,
        )
        # With equal eigenvalues E has no gradient, and only `other_tangents` proves anything.
        has_gradient = np.isfinite(self.power) | (ratio < 0.9999)
        return form, form.inner(information) * has_gradient

    def other_tangents(
        self, information: Information, first: Point, second: Point, angle: Array
    ) -> Tangent | None:
        if not np.isinf(self.power):
            return None
        # Matrices W ≥ 0 of trace 1 fill a disc. Those that rate both points alike form a chord.
        mass, centre, scatter = self.targets.mass, self.targets.mean, self.targets.scatter

        def rating(point: Point) -> Array:
            along, across = 1 / np.sqrt(mass), (point[1] - centre) / np.sqrt(scatter)
            terms = along**2 + across**2, along**2 - across**2, 2 * along * across
            return np.asarray(point[0] * np.array(terms))

        offset, x, y = rating(first) - rating(second)
        length = np.hypot(x, y)
        depth = clip(-offset / length, -1, 1)
        slide = np.sqrt(1 - depth**2) * np.sin(angle)
        x, y = (depth * x - slide * y) / length, (depth * y + slide * x) / length
        form = Quadratic(centre, (1 + x) / mass, 2 * y / np.sqrt(mass * scatter), (1 - x) / scatter)
        return form, 2 / self(information)


@dataclass
class Guarded(Loss):
    """A loss plus a multiple of the slope's variance, so that one dose alone never wins."""

    base: Loss
    penalty: Array

    def __call__(self, information: Information) -> Values:
        return self.base(information) + self.penalty / information.spread


@dataclass
class OfCovariance(Loss):
    """Any function of the covariance of two quantities, given their gradients."""

    first: tuple[Array, Array]
    second: tuple[Array, Array]
    function: Callable[..., Values]
    factor: Values = 1.0

    def per(self, factor: Values) -> Loss:
        return replace(self, factor=factor)

    def __call__(self, information: Information) -> Values:
        pairs = (self.first, self.first), (self.first, self.second), (self.second, self.second)
        return self.function(*(self.factor * information.covariance(*pair) for pair in pairs))
