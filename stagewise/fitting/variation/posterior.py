"""From a plain fit to one that allows for days and vessels, for a whole batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stagewise.arrays import Array, Batch, assign
from stagewise.design.paper.information import Information
from stagewise.errors import StagewiseError
from stagewise.fitting.intervals import Inference
from stagewise.fitting.observations import Observations
from stagewise.fitting.variation.gaussian import Gaussian, Solved, by_stage
from stagewise.fitting.variation.laplace import Vessels
from stagewise.fitting.variation.mixture import Mixture, Nodes
from stagewise.fitting.variation.prior import Grid, normalised, typical
from stagewise.models import LinearPredictorCurve, Model
from stagewise.options.variation import Variation

_SCALES = np.array([[0.16], [0.5]])
"""The priors' scales for vessels and for days, as shares of the curve's width: 0.7 and 2.2 logits.
A few days say little of their SD, and only so wide a prior keeps the coverage where it is large."""
_COUNT_SCALES = np.array([[0.35], [0.6]])
"""The same in the logarithm of a count."""
_MEASURED_SCALES = np.array([[0.25], [0.5]])
"""The same for measurements: for a day's gain, and for its shift in ln dose."""
_PASSES = 6
_CELLS = 3000
"""Fits run in blocks of this many rows in all, which stay in the processor's cache."""


@dataclass
class _Result(Batch):
    theta: Array
    dispersion: Array
    nodes: Nodes


def check_suits(variation: str | Variation, model: Model) -> None:
    if isinstance(variation, Variation) and variation.gain and not model.family.has_scale:
        raise StagewiseError(f"A gain SD is for rates, not for {model.name}. Leave it out.")


def allowing_for(variation: str | Variation, plain: Inference, rows: Observations) -> Mixture:
    """`rows` holds the same data as `plain`, a row for each vessel. Without a fit, all is NaN."""
    known = known_sds(variation)
    is_linear = isinstance(plain.model.curve, LinearPredictorCurve)
    fit = _of_predictor if is_linear else _of_measurements
    fitted, width = np.flatnonzero(np.isfinite(plain.theta[0])), max(1, _CELLS // len(rows.x))
    blocks = [fitted[at : at + width] for at in range(0, fitted.size, width)] or [np.arange(1)]
    result = None
    for block in blocks:
        part = fit(plain.model.curve, rows[block], plain.theta[:, block], known)
        if result is None:
            result = part[np.zeros(rows.size, dtype=int)]
            result.theta[:] = np.nan
        assign(result, block, part)
    assert result is not None
    return as_mixture(result, plain, rows)


def known_sds(variation: str | Variation) -> Array | None:
    return np.array([*variation.values().values()]) if isinstance(variation, Variation) else None


def as_mixture(result: _Result, plain: Inference, rows: Observations) -> Mixture:
    nodes = result.nodes
    if plain.background:
        nodes = replace(nodes, information=nodes.information.blurred(_of_background(plain)))
    df = np.full(rows.size, np.inf) if not plain.model.family.has_scale else plain.df
    sds = typical(nodes.sds, nodes.weights)
    shared = plain.model, rows, result.theta, nodes.pooled(), result.dispersion, df
    return Mixture(*shared, plain.background, nodes=nodes, sds=sds)


def _of_background(plain: Inference) -> tuple[Array, Array]:
    """The doubt that an estimated background adds, as one more effect that all subjects share."""
    both = plain.information, plain.data.information(plain.model.curve, plain.theta)
    level, cross, slope = (
        both[0].covariance(*pair) - both[1].covariance(*pair)
        for pair in (((1, 0), (1, 0)), ((1, 0), (0, 1)), ((0, 1), (0, 1)))
    )
    return np.sqrt(np.fmax(level, 0)), np.copysign(np.sqrt(np.fmax(slope, 0)), cross)


class Weighed(NamedTuple):
    """The coefficients of the averaged curve at each node, and their precision."""

    weights: Array
    coefficients: Array
    precision: Array
    sds: Array
    """Of stages and of vessels, on the scale of the averaged curve's c."""


def weighed(vessels: Vessels, level: Array, sds_at: Callable[[Array], Array] | None) -> Weighed:
    """Fit c = fᵀb + stage + vessel. `level` holds the b that add 1 to every row's c.

    If the SDs are known, `sds_at` gives them from b: a row for stages, and one for vessels.
    """
    size, curve = vessels.n.shape[-1], vessels.curve
    if sds_at is None:
        scale = _SCALES * curve.width if curve.family.has_ceiling else _COUNT_SCALES
        scale = scale * _can_be_seen(vessels) * _for_days(vessels.stage[-1] + 1)
        return _zooming(vessels, level, Grid.of(scale), scale[1] / 3, _PASSES)
    starts = np.flatnonzero(np.diff(vessels.stage, prepend=-1))
    plain = Gaussian.of_rows(vessels.f, vessels.n, vessels.n * vessels.c, starts).solved(0.0)
    sds, seen = sds_at(plain.coefficients), _can_be_seen(vessels)[::-1]
    for _ in range(_PASSES):  # SDs in dose are SDs in c only once the slope is known.
        stage, vessel = sds * seen
        solved = vessels.approximated(vessel[None], stage).solved(stage**2)
        sds = sds_at(solved.coefficients[:, 0, 0])
    return _averaged(vessels, solved, level, (stage[None], vessel[None]), np.zeros((1, 1, size)))


def _for_days(days: int) -> Array:
    """One day says nothing of how days differ, so then the prior's median is that of real
    series."""
    return np.array([[1.0], [0.45 if days == 1 else 1.0]])


def _can_be_seen(vessels: Vessels) -> Array:
    """Whether vessels, and stages, can differ. A subject's own effect is part of the curve."""
    starts = np.flatnonzero(np.diff(vessels.stage, prepend=-1))
    sizes = np.array([vessels.n.max(axis=0), by_stage(vessels.n, starts).max(axis=0)])
    return np.asarray((sizes > 1) | (not vessels.curve.family.has_ceiling))


def _zooming(vessels: Vessels, level: Array, grid: Grid, stage_sd: Array, passes: int) -> Weighed:
    vessel, stage, log_prior = grid.nodes()
    solved = vessels.approximated(vessel, stage_sd).solved(stage[None] ** 2)
    found = _averaged(vessels, solved, level, (stage, vessel), log_prior)
    weights = found.weights.reshape(log_prior.shape)
    finer, needed = grid.zoomed(weights)
    if passes > 1 and (which := np.flatnonzero(needed)).size:
        likely = np.maximum(typical(stage, weights.sum(axis=0)), stage_sd)[which]
        better = _zooming(vessels[which], level, finer[which], likely, passes - 1)
        for mine, theirs in zip(found, better, strict=True):
            mine[..., which] = theirs
    return found


def _averaged(
    vessels: Vessels,
    solved: Solved,
    level: Array,
    sds: tuple[Array, Array],
    log_prior: Array,
) -> Weighed:
    both = np.array(np.broadcast_arrays(sds[0], sds[1][:, None]))
    # With one day, to average over days would be to let the prior reshape the curve.
    has_days = vessels.stage[-1] > 0 or log_prior.shape[0] == 1
    shift, scale = vessels.curve.averaged(np.hypot(both[0] * has_days, both[1]))
    # The coefficients' prior is flat for the averaged curve, or it would favour large SDs.
    evidence = solved.maximum - solved.log_det / 2 + len(level) * np.log(scale)
    coefficients = scale * solved.coefficients + shift * level[:, None, None, None]
    parts = (
        normalised(log_prior + evidence),
        coefficients,
        solved.precision / scale**2,
        both * scale,
    )
    return Weighed(*map(_flat, parts))


def _flat(array: Array) -> Array:
    """With the grid's two axes as one. A node that failed has no weight, and must not spread
    NaN."""
    array = array.reshape(*array.shape[:-3], -1, array.shape[-1])
    return np.where(np.isfinite(array), array, 1.0)


def _of_predictor(curve: Any, rows: Observations, theta: Array, known: Array | None) -> _Result:
    scaled, centre, spread = rows.standardised()
    c = np.where(rows.n > 0, curve.position(theta, rows.x), 0)
    f = np.array([np.ones_like(c), scaled.x])
    vessels = Vessels(curve, f, rows.n, rows.y, c, rows.stage[:, 0].tolist())
    sds_at = None if known is None else lambda b: known[:2, None] * np.abs(b[1]) / spread
    return on_own_axis(weighed(vessels, np.array([1.0, 0.0]), sds_at), centre, spread, known)


def on_own_axis(found: Weighed, centre: Array, spread: Array, known: Array | None) -> _Result:
    """From the coefficients of 1 and of (x − centre)/spread."""
    a, b = (found.weights * found.coefficients).sum(axis=1)
    slope, own = found.coefficients[1] / b - 1, Information.of_matrix(found.precision)
    sds = np.zeros((3, *found.weights.shape))
    sds[:2] = found.sds * spread / np.abs(b) if known is None else known[:2, None, None]
    nodes = Nodes(
        found.weights,
        np.array([found.coefficients[0] - a - slope * a, slope]),
        Information(own.mass, a + b * own.mean, b * b * own.scatter),
        sds,
    )
    return _Result(np.array([a - b * centre / spread, b / spread]), np.ones(a.size), nodes)


def _of_measurements(curve: Any, rows: Observations, theta: Array, known: Array | None) -> _Result:
    """A linear mixed model about the fit, in which each day has a gain and a shift of its own."""
    df = rows.measurements - 2
    grid = Grid.of(_MEASURED_SCALES * _for_days(rows.stage.max() + 1) + np.zeros(rows.size))
    floor = 1e-20 * (rows.y * rows.rate).sum(axis=0)
    variance = np.fmax(-2 * rows.log_likelihood(curve, theta) / df, floor)
    for remaining in reversed(range(_PASSES)):
        gain, shift, log_prior = grid.nodes()
        if known is not None:
            gain, shift, log_prior = (
                known[2] + 0 * gain[:1],
                known[0] + 0 * gain[:1],
                log_prior[:1, :1],
            )
        near = _linearised(curve, rows, theta, (gain * theta[0])[:, None] ** 2 / variance)
        solved = near.solved((shift * theta[0])[None] ** 2 / variance)
        squares = np.fmax(-2 * solved.maximum, floor)
        weights = normalised(log_prior - (df * np.log(squares) + solved.log_det) / 2)
        step = (weights * solved.coefficients).sum(axis=(1, 2))
        relative = np.clip(np.array([step[0] + step[1], step[1]]) / theta[0], -1, 1)
        theta = np.array(curve.shifted(theta, relative[1], relative[0]))
        before, variance = variance, np.exp((weights * np.log(squares / df)).sum(axis=(0, 1)))
        if known is None and 0 < remaining < _PASSES - 2:
            grid = grid.zoomed(weights)[0]
    size = np.sqrt(squares / df / before) if known is None else np.ones_like(squares)
    sds = np.array([shift * size, 0 * size, gain[:, None] * size])
    offsets = solved.coefficients - step[:, None, None]
    information = Information.of_matrix(_flat(solved.precision * variance * df / squares))
    return _Result(theta, variance, Nodes(_flat(weights), _flat(offsets), information, _flat(sds)))


def _linearised(curve: Any, rows: Observations, theta: Array, of_gain: Array) -> Gaussian:
    """With each day's gain integrated out. The effect that is left is the day's shift."""
    c, starts = curve.position(theta, rows.x), np.flatnonzero(np.diff(rows.stage[:, 0], prepend=-1))
    columns = np.array([c, c * c, c * c - c, rows.rate - curve.mean(theta, rows.x)])
    products = by_stage(np.einsum("irb,jrb,rb->rijb", columns, columns, rows.n), starts)
    matrix = np.moveaxis(products, 0, 2)[:, :, :, None, None]
    inflation = 1 + of_gain * matrix[0, 0]
    matrix = matrix - matrix[0, :, None] * matrix[0] * of_gain / inflation
    total = matrix.sum(axis=2)
    return Gaussian(
        -(total[3, 3] + rows.within) / 2,
        total[3, :2],
        total[:2, :2],
        matrix[3, 2],
        matrix[2, :2],
        matrix[2, 2],
        np.log(inflation).sum(axis=0),
    )
