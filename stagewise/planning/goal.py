"""When a study is done, and how many more subjects it needs."""

import bisect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stagewise.arrays import Array, quietly
from stagewise.design.criteria import Criterion
from stagewise.display import exact, number, plural, strict_json
from stagewise.errors import (
    ConflictError,
    StagewiseError,
    finite_number,
    positive_number,
    whole_number,
)
from stagewise.fitting.estimate import reported_targets
from stagewise.fitting.fit import Fit
from stagewise.fitting.intervals import Inference
from stagewise.models import Model, Target
from stagewise.planning.plan import prepare, stage_information
from stagewise.planning.planner import Move, Planner

FIRST_STAGE = 24
_MOST_NEEDED = 1_000_000


@dataclass(frozen=True)
class Goal:
    """When to stop: once the target's 95% interval has at most this `ratio` of its upper to its
    lower limit, or this `width` in the target's own units; or once `budget` subjects are used.
    """

    ratio: float | None = None
    width: float | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        if self.ratio is not None and self.width is not None:
            raise StagewiseError("A goal is either a ratio or a width. Give one of the two.")
        if self.ratio is not None and not finite_number(self.ratio, "The goal's ratio") > 1:
            raise StagewiseError(
                "The goal's ratio is the upper limit over the lower, so it must be above 1, not "
                f"{self.ratio:g}."
            )
        if self.width is not None:
            positive_number(self.width, "The goal's width")
        for name in ("ratio", "width"):
            object.__setattr__(self, name, getattr(self, name) and float(getattr(self, name)))
        if self.budget is not None:
            object.__setattr__(self, "budget", whole_number(self.budget, "The budget"))

    @property
    def precision(self) -> float | None:
        return self.ratio or self.width

    def check_can_size_a_stage(self) -> None:
        if not (self.precision or self.budget):
            raise StagewiseError(
                "Give the number of subjects (--n), or give the study a goal or a budget."
            )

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
    the goal takes under the protocol, or None where that cannot be said yet."""

    goal: Goal
    target: str
    subjects: float
    current: float = math.inf
    needed: int | None = None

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
            elif not self.reached:
                lines.append("How many more subjects it needs cannot be said yet.")
        if goal.budget:
            left = f"{self.remaining:,.0f} left" if self.remaining >= 1 else "the budget is reached"
            lines.append(
                f"Budget: {self.subjects:,.10g} of {plural(goal.budget, 'subject')} used; {left}."
            )
        return lines

    def to_dict(self) -> dict[str, Any]:
        names = "target", "current", "reached", "needed", "remaining", "done"
        return dict(
            strict_json({**vars(self.goal), **{name: getattr(self, name) for name in names}})
        )


@quietly
def progress(goal: Goal, fit: Fit, planner: Planner) -> Progress:
    names = " and ".join(target.name for target in goal_targets(fit.model, planner.criterion))
    subjects = round(fit.data.subjects / planner.protocol.exposure, 6)
    if not (goal.precision and fit.inference):
        return Progress(goal, names, subjects)
    current = float(goal.measure(fit.inference, planner.criterion)[0])
    needed = 0 if current <= goal.precision else _needed(goal, fit, fit.inference, planner)
    return Progress(goal, names, subjects, current, needed)


def _needed(goal: Goal, fit: Fit, now: Inference, planner: Planner) -> int | None:
    """The smallest stage whose expected interval meets the goal."""
    sizes = planner.protocol.sizes(planner.allowed)
    planner, known, _ = prepare(
        fit, sizes.start, planner.dose_range, planner.criterion, None, planner.protocol
    )
    if known.move[0] != Move.OPTIMISE:
        return None

    def suffices(n: int) -> bool:
        # More than the protocol lets one stage hold is that largest stage, run again and again.
        one = min(n, sizes[-1])
        added = stage_information(planner, planner.solve(known, Move.OPTIMISE, one)) * (n / one)
        return bool(goal.measure(now.after(added, n), planner.criterion)[0] <= goal.precision)

    candidates = range(sizes.start, _MOST_NEEDED, sizes.step)
    reach = 16
    while reach < len(candidates) and not suffices(candidates[reach]):
        reach *= 8
    index = bisect.bisect_left(candidates, True, hi=min(reach, len(candidates)), key=suffices)
    return candidates[index] if index < len(candidates) else None


def stage_size(status: Progress, planner: Planner, last_stage: float) -> int:
    """The size of the next stage when none is given: what the goal needs, within the budget."""
    goal, sizes = status.goal, planner.protocol.sizes(planner.allowed)
    goal.check_can_size_a_stage()
    if status.done or status.remaining < sizes.start:
        reason = "has reached its goal" if status.reached else "has too little of its budget left"
        raise ConflictError(
            f"The study {reason}. To plan another stage anyway, give its size (--n)."
        )
    # Until the need is known, go on at the same pace and keep most of the budget for later.
    usual = last_stage or min(FIRST_STAGE, (goal.budget or math.inf) / 4)
    return allowed_size(planner, min(status.needed or usual, status.remaining))


def allowed_size(planner: Planner, wanted: float) -> int:
    """The largest stage up to `wanted` that the protocol allows, or else its smallest."""
    sizes = planner.protocol.sizes(planner.allowed)
    return sizes[max(bisect.bisect_right(sizes, wanted) - 1, 0)]
