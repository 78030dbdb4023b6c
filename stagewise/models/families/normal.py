"""A measurement on each subject, with normal errors."""

import numpy as np
from scipy import special

from stagewise.arrays import Array
from stagewise.models.families.base import Family, Fault, Responses, Words, by_group


class Normal(Family):
    kind = "rate"
    words = Words(
        n="measurements",
        response="rate",
        axis="Rate",
        errors="normal",
        results="measured rates",
        examples="An enzyme's rate, which levels off as the substrate rises",
    )
    usual_model = "michaelis-menten"
    has_scale = True

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def log_likelihood(self, mean: Array, n: Array, y: Array) -> Array:
        return np.asarray(-n * np.square(y / np.maximum(n, 1e-300) - mean) / 2)

    def total(self, n: Array, response: Array) -> Array:
        return np.asarray(n * response)

    def faults(self, n: Array, response: Array) -> list[Fault]:
        return [(n % 1 != 0, "{n} subjects is not whole")]

    def log_chance_of(self, responses: Array, n: float) -> Array:
        # The first digit may well recur, and each later one has one chance in ten.
        digits = [len(f"{abs(value):.6g}".replace(".", "").strip("0")) for value in responses]
        return np.asarray(np.log(0.5) + np.log(0.1) * np.maximum(np.array(digits) - 1, 0))

    def tails(
        self, n: Array, response: Array, low: Array, high: Array, dispersion: float, df: float
    ) -> tuple[Array, Array]:
        below, above = np.array([response - low, high - response]) / np.sqrt(dispersion)
        return special.stdtr(df, below), special.stdtr(df, above)

    def draw(
        self, rng: np.random.Generator, means: Array, counts: Array, n: int, unit: float, keep: int
    ) -> Responses:
        (sums, squares), kept = np.zeros((2, *counts.shape)), []
        for row, draws, own in by_group(rng.standard_normal, counts, n):
            errors = draws * own
            sums[row] += errors.sum(axis=0)
            squares[row] += np.einsum("ij,ij->j", errors, errors)
            if not row:
                kept.append(draws[:, :keep])
        within = unit**2 * np.maximum(squares - sums**2 / np.maximum(counts, 1), 0)
        return Responses(means * counts + unit * sums, within, unit * np.vstack(kept))
