"""When a study is done, and how many more subjects it needs."""

import bisect
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stagewise.arrays import Array, ignoring_float_errors
from stagewise.design.criteria import Criterion
from stagewise.display import exact, number, plural, strict_json
from stagewise.errors import (
    ConflictError,
    StagewiseError,
)
from stagewise.fitting.estimate import reported_targets
from stagewise.fitting.fit import Fit
from stagewise.fitting.intervals import Inference
from stagewise.models import Model, Target
from stagewise.options.declaration import documenting
from stagewise.options.study import GoalOptions
from stagewise.planning.next_stage import prepare, stage_information
from stagewise.planning.strategy import Move, Planner

FIRST_STAGE = 24
_MOST_NEEDED = 1_000_000
_DOUBT = 1.28
"""The likely total allows for this many standard errors either way: 8 studies in 10."""
_GROWTH = 2
"""A stage has at most this many times the subjects so far, as the fit may still move."""
_WORTH_A_DAY = 0.6
"""A stage is not cut to less than this share of the subjects so far: it would settle little."""
_MARGIN = 0.05
"""A stage that aims exactly at the goal misses it half the time, so it adds this share."""


@documenting(GoalOptions)
@dataclass(frozen=True)
class Goal(GoalOptions):
    """When a study is done. Give a ratio or a width, a budget, or both; by default it has none.

    Args:
        (options)

    >>> sw.Goal(ratio=2, budget=200)
    Goal(ratio=2.0, width=None, budget=200)
    """

    def __post_init__(self) -> None:
        if self.ratio is not None and self.width is not None:
            raise StagewiseError("A goal is either a ratio or a width. Give one of the two.")
        super().__post_init__()

    @property
    def precision(self) -> float | None:
        return self.ratio or self.width

    def check_can_size_a_stage(self) -> None:
        if not (self.precision or self.budget):
            raise StagewiseError(
                "Give the number of subjects (--n), or give the study a goal or a budget."
            )

    @ignoring_float_errors
    def measure(self, fit: Inference, criterion: Criterion) -> Array:
        """The ratio or width that each fit has now: the worst, if there are several targets."""
        sizes = []
        for target in goal_targets(fit.model, criterion):
            _, lower, upper = fit.interval(target, "fieller", 0.95)
            ratio = np.where(lower * upper > 0, np.maximum(upper / lower, lower / upper), np.inf)
            sizes.append(ratio if self.ratio else upper - lower)
        return np.asarray(np.fmin(np.max(sizes, axis=0), np.inf))


def goal_targets(model: Model, criterion: Criterion) -> list[Target]:
    """The criterion's own targets; for a criterion about the whole curve, ED50 or Km."""
    return list(criterion.targets) or reported_targets(model)[-1:]


@dataclass(frozen=True)
class Progress:
    """`current` is the interval's ratio or width now. `needed` is about how many more subjects
    the goal takes under the protocol, or None where that cannot be said yet. `likely` holds
    the same if the estimates turn out on the good side of their uncertainty, and on the bad."""

    goal: Goal
    target: str
    subjects: float
    current: float = math.inf
    needed: int | None = None
    likely: tuple[int, int] | None = None

    @property
    def reached(self) -> bool:
        return self.current <= (self.goal.precision or -1)

    @property
    def remaining(self) -> float:
        return math.inf if self.goal.budget is None else max(self.goal.budget - self.subjects, 0)

    @property
    def done(self) -> bool:
        return self.reached or self.remaining < 1

    def sentences(self) -> list[str]:
        lines, goal = [], self.goal
        if goal.precision:
            measure = "ratio (upper limit over lower)" if goal.ratio else "width"
            aim = f"a 95% interval for {self.target} with a {measure}"
            aim += f" of at most {exact(goal.precision)}"
            now = (
                f"It is {number(self.current, 3)} now."
                if math.isfinite(self.current)
                else "There is no such interval yet."
            )
            lines.append(f"Goal {'reached' if self.reached else 'not reached'}: {aim}. {now}")
            if self.needed:
                over = ", more than the budget allows" * (self.needed > self.remaining)
                lines.append(f"It needs about {plural(self.needed, 'more subject')}{over}.")
                lines += self._likely_total()
            elif not self.reached:
                lines.append("How many more subjects it needs cannot be said yet.")
        if goal.budget:
            left = f"{self.remaining:,.0f} left" if self.remaining >= 1 else "the budget is reached"
            lines.append(
                f"Budget: {self.subjects:,.10g} of {plural(goal.budget, 'subject')} used; {left}."
            )
        return lines

    def _likely_total(self) -> list[str]:
        if not self.likely or self.likely[0] == self.likely[1]:
            return []
        total = " to ".join(f"{self.subjects + more:,.0f}" for more in self.likely)
        return [f"As the estimates are uncertain, the study may take {total} in all."]

    def to_dict(self) -> dict[str, Any]:
        names = "target", "current", "reached", "needed", "remaining", "done"
        body = {**vars(self.goal), **{name: getattr(self, name) for name in names}}
        total = self.likely and [self.subjects + more for more in self.likely]
        return dict(strict_json({**body, "likely_total": total}))


@ignoring_float_errors
def progress(goal: Goal, fit: Fit, planner: Planner) -> Progress:
    names = " and ".join(target.name for target in goal_targets(fit.model, planner.criterion))
    subjects = round(fit.data.subjects / planner.protocol.exposure, 6)
    if not (goal.precision and fit.inference):
        return Progress(goal, names, subjects)
    current = float(goal.measure(fit.inference, planner.criterion)[0])
    if current <= goal.precision:
        return Progress(goal, names, subjects, current, 0)
    return Progress(goal, names, subjects, current, *_needs(goal, fit, fit.inference, planner))


def _needs(
    goal: Goal, fit: Fit, now: Inference, planner: Planner
) -> tuple[int | None, tuple[int, int] | None]:
    """The smallest stage whose expected interval meets the goal, and its likely range."""
    sizes = planner.protocol.sizes(planner.allowed)
    if sizes.start >= _MOST_NEEDED:
        return None, None
    planner, known, _ = prepare(
        fit, sizes.start, planner.dose_range, planner.criterion, None, planner.protocol
    )
    if known.move[0] != Move.OPTIMISE:
        return None, None
    candidates = range(sizes.start, _MOST_NEEDED, sizes.step)

    @functools.cache
    def added(n: int) -> Any:
        return stage_information(planner, planner.solve(known, Move.OPTIMISE, n))

    def needed(widening: float, like: int | None = None) -> int | None:
        def suffices(n: int) -> bool:
            # More than the protocol lets one stage hold is that largest stage, run again and again.
            one = min(like or n, sizes[-1])
            after = now.after(added(one) * (n / one), n)
            after = replace(after, dispersion=after.dispersion * widening**2)
            return bool(goal.measure(after, planner.criterion)[0] <= goal.precision)

        reach = 16
        while reach < len(candidates) and not suffices(candidates[reach]):
            reach *= 8
        index = bisect.bisect_left(candidates, True, hi=min(reach, len(candidates)), key=suffices)
        return candidates[index] if index < len(candidates) else None

    if not (expected := needed(1)):
        return None, None
    doubt = _DOUBT * _relative_error_of_width(now)
    total = fit.data.subjects / planner.protocol.exposure + expected
    most = expected + math.ceil(total * math.expm1(2 * doubt) / sizes.step) * sizes.step
    return expected, (needed(1 / (1 + doubt), like=expected) or expected, most)


def _relative_error_of_width(fit: Inference) -> float:
    """An interval is as wide as the errors are large, and as the curve is shallow."""
    return min(float(np.sqrt(fit.slope_z**-2 + 1 / (2 * fit.df))[0]), 1.0)


def stage_size(status: Progress, planner: Planner, last_stage: float) -> int:
    """The size of the next stage when none is given, within the budget.

    Subjects that are run cannot be taken back, so it commits only what the goal will need even if
    the estimates turn out well.
    """
    goal, sizes = status.goal, planner.protocol.sizes(planner.allowed)
    goal.check_can_size_a_stage()
    if status.done or status.remaining < sizes.start:
        reason = "has reached its goal" if status.reached else "has too little of its budget left"
        raise ConflictError(
            f"The study {reason}. To plan another stage anyway, give its size (--n)."
        )
    # Until the need is known, go on at the same pace and keep most of the budget for later.
    wanted = last_stage or min(FIRST_STAGE, (goal.budget or math.inf) / 4)
    if status.needed and status.likely:
        certain = min(status.likely[0], _GROWTH * status.subjects)
        last = status.needed + _MARGIN * status.subjects
        wanted = max(certain, min(last, max(FIRST_STAGE, _WORTH_A_DAY * status.subjects)))
    return allowed_size(planner, min(wanted, status.remaining))


def allowed_size(planner: Planner, wanted: float) -> int:
    """The largest stage up to `wanted` that the protocol allows, or else its smallest."""
    sizes = planner.protocol.sizes(planner.allowed)
    return sizes[max(bisect.bisect_right(sizes, wanted) - 1, 0)]
