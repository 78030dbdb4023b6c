"""Simulated subjects. The k-th subject of a trial has the same luck under every policy."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stagewise.arrays import Array
from stagewise.models import Guess


@dataclass
class Responses:
    """Each group's summed response; for rates, also the scatter and the single values."""

    total: Array
    within: Array | None = None
    each: Array | None = None


@dataclass(frozen=True)
class Subjects:
    truth: Guess
    sigma: float
    exposure: float

    def respond(
        self, rng: np.random.Generator, means: Array, counts: Array, n: int, keep: int
    ) -> Responses:
        """Run a stage of `n` in every trial. A trial that has stopped has counts of 0."""
        kind, trials = self.truth.model.kind, counts.shape[1]
        ends = np.cumsum(counts, axis=0).astype(np.int32)
        sums, squares = np.zeros((2, *counts.shape))
        kept: list[Array] = []
        batch = max(1, min(n, 64, 400_000 // trials))
        for first in range(0, n, batch):
            subject = np.arange(first, min(first + batch, n), dtype=np.int32)[:, None]
            shape = len(subject), trials
            luck = (
                rng.random(shape, dtype=np.float32)
                if kind == "binary"
                else rng.standard_normal(shape)
            )
            kept.append(luck[:, :keep])
            before = np.zeros(shape, dtype=bool)
            for row, end in enumerate(ends):
                through = subject < end
                here, before = through ^ before, through
                if kind == "binary":
                    responded = here & (luck < means[row].astype(np.float32))
                    sums[row] += responded.view(np.uint8).sum(axis=0, dtype=np.uint8)
                else:
                    errors = luck * here
                    sums[row] += errors.sum(axis=0)
                    squares[row] += np.einsum("ij,ij->j", errors, errors)
        if kind == "binary":
            return Responses(sums)
        size = np.maximum(counts, 1)
        if kind == "count":
            return Responses(
                _poisson_quantile(sums / np.sqrt(size), means * counts * self.exposure)
            )
        within = self.sigma**2 * np.maximum(squares - sums**2 / size, 0)
        return Responses(means * counts + self.sigma * sums, within, self.sigma * np.vstack(kept))


def _poisson_quantile(z: Array, mean: Array) -> Array:
    """The count whose quantile is that of the normal deviate z."""
    count = np.maximum(np.floor(mean + np.sqrt(mean) * z + (z * z + 2) / 6), 0).ravel()
    level, mean = special.ndtr(z).ravel(), mean.ravel()
    # The Cornish–Fisher start is rarely off, and then by little; past 1e9 that is lost in rounding.
    todo = np.flatnonzero((mean > 0) & (mean < 1e9))
    while todo.size:
        k, rate = count[todo], mean[todo]
        up_to = special.pdtr(k, rate)
        below = up_to - np.exp(special.xlogy(k, rate) - rate - special.gammaln(k + 1))
        move = (up_to < level[todo] - 1e-9) * 1.0 - ((below > level[todo] + 1e-9) & (k > 0))
        count[todo] += move
        todo = todo[move != 0]
    return np.asarray((count * (mean > 0)).reshape(z.shape))
