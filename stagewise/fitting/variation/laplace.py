"""Laplace's approximation for yes-or-no data and counts, where c = fᵀb + stage + vessel."""

from dataclasses import dataclass

import numpy as np

from stagewise.arrays import Array, Batch, clip, select
from stagewise.fitting.variation.gaussian import Gaussian
from stagewise.models import LinearPredictorCurve

_CLOSE = 0.1
"""A step that gains less than this in deviance is the last."""


@dataclass
class Vessels(Batch):
    """A row for each, in order of stage. `c` is where a plain fit puts them."""

    curve: LinearPredictorCurve
    f: Array
    n: Array
    y: Array
    c: Array
    stage: list[int]
    """Each row's, from 0. The whole batch shares them."""

    def approximated(self, vessel_sds: Array, stage_sd: Array) -> Gaussian:
        """With the vessels' effects integrated out, for each row of `vessel_sds`.

        The expansion is about the joint mode at `stage_sd`. A stage's own data settle its effect,
        so the same expansion serves for any other SD between stages.
        """
        nodes, size = vessel_sds.shape
        each, variance = self[np.tile(np.arange(size), nodes)], vessel_sds.ravel() ** 2
        stage = np.array(self.stage)
        starts = np.flatnonzero(np.diff(stage, prepend=-1))
        c = _mode(each, variance, np.tile(stage_sd**2, nodes), stage, starts)
        value, score, _ = self.curve.likelihood(c, each.n, each.y)
        weight = np.fmax(each.n * self.curve.psi(c), 0)
        kept, natural = 1 / (1 + variance * weight), score + weight * c
        # The determinant changes with c too. Without its slope, small vessels flatten the curve.
        tilt = np.nan_to_num(-variance * weight * kept**2 * self.curve.psi_slope(c) / 2)
        found = Gaussian.of_rows(each.f, weight * kept, natural * kept + tilt, starts)
        constant = value - c * (score + natural) / 2 + variance * kept * natural**2 / 2
        found.constant = (constant - tilt * (c - variance * score)).sum(axis=0)
        found.log_det = -np.log(kept).sum(axis=0)
        return Gaussian(*(v.reshape(*v.shape[:-1], nodes, 1, size) for v in vars(found).values()))


def _mode(rows: Vessels, variance: Array, between: Array, stage: Array, starts: Array) -> Array:
    """Each vessel's c at the joint mode, by Newton's steps within a reach that may shrink."""
    curve, c, found = rows.curve, rows.c, rows.c.copy()
    active, last = np.arange(variance.size), np.zeros_like(c)
    reach = np.full(variance.size, curve.width / 3)
    for _ in range(60):
        _, score, weight = curve.likelihood(c, rows.n, rows.y)
        if not curve.concave or curve.cusps:
            weight = np.fmax(weight, rows.n * curve.psi(c))
        kept, natural = 1 / (1 + variance * weight), score + weight * c
        near = Gaussian.of_rows(rows.f, weight * kept, natural * kept, starts)
        coefficients = near.solved(between).coefficients
        day = near.stage_effects(between, coefficients)[stage]
        predictor = np.einsum("ir...,i...->r...", rows.f, coefficients) + day
        step = np.nan_to_num((predictor + variance * natural) * kept - c)
        weighted = weight * step
        reach = np.where(np.einsum("ij,ij->j", weighted, last) < 0, 0.7 * reach, reach)
        limit = reach * (1 + np.abs(c) / curve.width)
        found[:, active] = c = c + clip(step, -limit, limit)
        if not (going := np.flatnonzero(np.einsum("ij,ij->j", weighted, step) > _CLOSE)).size:
            break
        state = rows, variance, between, c, active, reach, step
        rows, variance, between, c, active, reach, last = (
            state if going.size == active.size else select(state, going)
        )
    return found
