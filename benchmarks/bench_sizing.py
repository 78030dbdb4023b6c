"""Whole studies run to a goal: stages sized by the goal, beside stages of 24."""

from concurrent.futures import ProcessPoolExecutor

from measure import table

# isort: split
import numpy as np

import stagewise as sw
from stagewise.planning.sizing import progress, stage_size
from stagewise.store.settings import Settings

STUDIES, FIRST, RANGE = 300, 32, (0.2, 300)
TRUTHS = [  # The curve, ED50, the slope on log10 dose, the target, and the goal's ratio.
    ("logit", 4, 4, "ED50", 1.5),
    ("logit", 4, 2.5, "ED50", 1.5),
    ("logit", 30, 6, "ED50", 1.5),
    ("logit", 10, 4, "ED50", 1.25),
    ("logit", 4, 4, "ED90", 2),
    ("probit", 10, 2, "ED90", 1.6),
]


def settings_and_truth(curve, ed50, slope, target, ratio):
    settings = Settings(
        sw.Model(curve, "log10"), RANGE, criterion=target, goal=sw.Goal(ratio=ratio)
    )
    return settings, (-slope * np.log10(ed50), slope)


def by_the_goal(case, seed):
    """The subjects and the stages that one study takes."""
    settings, truth = settings_and_truth(*case)
    model, rng, data = settings.model, np.random.default_rng(seed), sw.Data()
    plan = sw.plan(model, FIRST, RANGE)
    while True:
        responses = rng.binomial(plan.counts, model.mean(*truth, plan.doses))
        data += sw.Data(plan.doses, plan.counts, responses)
        status = progress(settings.goal, fit := sw.fit(model, data), settings.planner)
        if status.reached:
            return data.subjects, data.stage.max()
        plan = sw.plan(fit, stage_size(status, settings.planner, plan.n), RANGE, settings.criterion)


def in_stages_of_24(case):
    settings, truth = settings_and_truth(*case)
    study = settings.model, truth, [FIRST] + [24] * 60, RANGE, settings.criterion
    return np.median(sw.simulate(*study, goal=settings.goal, trials=4000, seed=1).subjects)


def rows(pool):
    for case, small in zip(TRUTHS, pool.map(in_stages_of_24, TRUTHS), strict=True):
        studies = pool.map(by_the_goal, [case] * STUDIES, range(STUDIES), chunksize=10)
        subjects, stages = np.median(list(studies), axis=0)
        figures = small, 1 + (small - FIRST) / 24, subjects, stages
        title = "{}, ED50 {}, slope {}; {} within ×{}".format(*case)
        yield [title, *(f"{figure:.0f}" for figure in figures), f"{subjects / small:.2f}"]


if __name__ == "__main__":
    header = ["truth and goal", "subjects in 24s", "stages", "subjects by goal", "stages", "ratio"]
    with ProcessPoolExecutor() as processes:
        table("Medians", header, rows(processes))
