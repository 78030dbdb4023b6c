"""The best weights on given points."""

from itertools import combinations

import numpy as np

from stagewise.arrays import Array
from stagewise.design.paper.information import Information
from stagewise.design.paper.losses import mix
from stagewise.design.problem import Problem, Support
from stagewise.minimise import golden_share


def weigh(problem: Problem, c: Array) -> Support:
    """The best design on two or three points, one row of `c` each."""
    if len(c) == 2:
        loss, share = problem.best_pair(c[0], c[1])
        return Support(c, np.stack([1 - share, share]), loss)
    weights = _inner_weights(problem, c)
    loss = problem.value(c, weights)
    loss = np.where(np.isnan(loss), np.inf, loss)
    for first, second in ((0, 1), (1, 2), (0, 2)):
        edge_loss, share = problem.best_pair(c[first], c[second])
        edge = np.zeros_like(weights)
        edge[first], edge[second] = 1 - share, share
        weights = np.where(edge_loss <= loss * (1 + 1e-13), edge, weights)
        loss = np.fmin(edge_loss, loss)
    return Support(c, weights, loss)


def merged(problem: Problem, c: Array, weights: Array, cost: float) -> tuple[Array, Array]:
    """Join points that are one in all but name, where that costs less than `cost` of the loss."""
    for first, second in combinations(range(len(c)), 2):
        both = (weights[first] > 0) & (weights[second] > 0)
        near = np.flatnonzero(both & (np.abs(c[first] - c[second]) < problem.unit))
        if not near.size:
            continue
        part, old = problem[near], (c[:, near], weights[:, near])
        new_c, new = old[0].copy(), old[1].copy()
        new[first], new[second] = new[first] + new[second], 0
        new_c[first] += (new_c[second] - new_c[first]) * old[1][second] / new[first]
        cheap = part.value(new_c, new) <= part.value(*old) * (1 + cost)
        c, weights = c.copy(), weights.copy()
        c[:, near[cheap]], weights[:, near[cheap]] = new_c[:, cheap], new[:, cheap]
    return c, weights


def _inner_weights(problem: Problem, c: Array) -> Array:
    """The best weights if all three are positive; otherwise some design that an edge beats.

    An inner optimum rates all three points alike, so the loss's gradient there is the parabola
    through 1/Ψ at the points. That fixes the total information, and so the weights.
    """
    masses = problem.point(c)[0]
    heights = 1 / masses
    rise = (heights[1] - heights[0]) / (c[1] - c[0])
    square = ((heights[2] - heights[1]) / (c[2] - c[1]) - rise) / (c[2] - c[0])
    vertex = (c[0] + c[1]) / 2 - rise / (2 * square)
    floor = heights[1] - square * np.square(c[1] - vertex)
    total = problem.loss.matching(Information(1 / floor, vertex, 1 / square))
    if total is None:
        return _searched_weights(problem, c)

    def rating(part: Information) -> Array:
        return np.asarray(floor * part.mass + square * part.about(vertex))

    earlier = problem.earlier
    total = total * ((rating(earlier) + 1) / rating(total))
    left, right = c[[1, 2, 0]], c[[2, 0, 1]]

    def lagrange(part: Information) -> Array:
        return np.asarray(part.mass * (part.mean - left) * (part.mean - right) + part.scatter)

    weights = np.maximum(
        (lagrange(total) - lagrange(earlier)) / ((c - left) * (c - right) * masses), 0
    )
    return np.asarray(weights / weights.sum(axis=0))


def _searched_weights(problem: Problem, c: Array) -> Array:
    masses = problem.point(c)[0]

    def with_third(third: Array) -> tuple[Array, Array]:
        earlier = problem.earlier.add(masses[2] * third, c[2])
        first, second = (masses[0] * (1 - third), c[0]), (masses[1] * (1 - third), c[1])
        share = problem.loss.best_share(earlier, first, second)
        return problem.loss(mix(earlier, first, second, share)), share

    third = golden_share(lambda share: with_third(share)[0], steps=26)
    share = with_third(third)[1]
    return np.stack([(1 - third) * (1 - share), (1 - third) * share, third])
