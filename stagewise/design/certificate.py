"""The equivalence theorem: a lower bound on a design's efficiency among all designs on the range.

The bound looks at the whole range and not at the class, so it also checks the Loewner step.
"""

import numpy as np

from stagewise.arrays import Array, pick, select
from stagewise.design.paper.information import Quadratic
from stagewise.design.paper.losses import Tangent
from stagewise.design.problem import Problem, Support, fractions
from stagewise.minimise import descend, minimise

_HILLS = 3
_MARGIN = 1e-9
"""Covers what the search for the highest sensitivity can miss."""


def sensitivity(problem: Problem, form: Quadratic, c: Array) -> Array:
    """What the stage would be worth at c, as judged by the loss's gradient `form`."""
    return np.asarray(problem.point(c)[0] * form(c))


def most_sensitive(problem: Problem, form: Quadratic) -> tuple[Array, Array]:
    """Where on the range the sensitivity is highest, and its value there."""
    # The built-in curves have at most three hills; a formula may have narrow ones anywhere.
    nodes = 601 if problem.curve.geometry == "formula" else 61
    grid = problem.grid(
        nodes * (4 if np.any(problem.upper - problem.lower > 300 * problem.unit) else 1)
    )
    if cusps := [problem.inside(cusp) for cusp in problem.curve.cusps]:
        grid = np.sort(np.vstack([grid, *cusps]), axis=0)
    values = sensitivity(problem, form, grid)
    edge = np.full((1, problem.size), -np.inf)
    before, after = np.vstack([edge, values[:-1]]), np.vstack([values[1:], edge])
    heights = np.where((values > before) & (values >= after), values, -np.inf)
    hills = np.argsort(-heights, axis=0, kind="stable")[:_HILLS]
    rank, owner = np.nonzero(np.take_along_axis(heights, hills, axis=0) > -np.inf)
    node = hills[rank, owner]
    state = select((problem, form), owner)
    tops = descend(
        lambda c, state: -sensitivity(state[0], state[1], c),
        state,
        grid[np.maximum(node - 1, 0), owner],
        grid[node, owner],
        grid[np.minimum(node + 1, len(grid) - 1), owner],
        tolerance=1e-8,
    )
    refined = sensitivity(state[0], state[1], tops)
    higher = refined > values[node, owner]
    grid[node[higher], owner[higher]] = tops[higher]
    values[node[higher], owner[higher]] = refined[higher]
    best = values.argmax(axis=0)
    return pick(grid, best), pick(values, best)


def certify(problem: Problem, support: Support) -> tuple[Array, Quadratic]:
    """The bound on each design's efficiency, and the gradient that proves it."""
    total = problem.total(support.c, support.weights)
    form, worth = problem.loss.tangent(total)
    bound = _bound(problem, (form, worth))
    weak = np.flatnonzero(bound < 1 - 1e-6)
    if weak.size and (other := _best_other_tangent(problem[weak], support[weak])):
        other_bound = _bound(problem[weak], other)
        better = other_bound > bound[weak]
        bound[weak[better]] = other_bound[better]
        for name, values in vars(other[0]).items():
            merged = getattr(form, name) + np.zeros(problem.size)
            merged[weak[better]] = np.broadcast_to(values, weak.shape)[better]
            setattr(form, name, merged)
    return np.minimum(bound, 1) * (1 - _MARGIN), form


def _bound(problem: Problem, tangent: Tangent) -> Array:
    form, worth = tangent
    bound = worth / (form.inner(problem.earlier) + most_sensitive(problem, form)[1])
    return np.asarray(np.fmax(bound, 0))


def _best_other_tangent(problem: Problem, support: Support) -> Tangent | None:
    """At a corner of the loss there are many tangents. Any gives a valid bound; find the best."""
    heaviest = support.weights.argmax(axis=0)
    main = pick(support.c, heaviest)
    partner = pick(support.c, (support.weights * np.abs(support.c - main)).argmax(axis=0))
    # A lone point must be a top of the sensitivity, so it rates the same as its close neighbour.
    partner = np.where(partner == main, main + 1e-6 * problem.unit, partner)
    total = problem.total(support.c, support.weights)
    corner = total, problem.point(main), problem.point(partner)

    def shortfall(angles: Array, state: object) -> Array:
        each, at = select(state, np.tile(np.arange(angles.shape[-1]), len(angles)))
        return 1 / _bound(each, each.loss.other_tangents(*at, angles.ravel())).reshape(angles.shape)

    grid = np.pi * (fractions(15) - 0.5) * (1 - 1e-9) + np.zeros(problem.size)
    if problem.loss.other_tangents(total, corner[1], corner[2], grid[0]) is None:
        return None
    angle = minimise(shortfall, (problem, corner), grid)
    return problem.loss.other_tangents(total, corner[1], corner[2], angle)
