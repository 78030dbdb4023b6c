"""Whole studies run to a goal: stages sized by the goal, beside stages of 24."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import stagewise as sw
from stagewise.planning.goal import progress, stage_size
from stagewise.store.settings import Settings

STUDIES = int(sys.argv[1]) if len(sys.argv) > 1 else 200
RANGE = (0.2, 300)
LADDER = np.array([0.2, 0.5, 1.5, 4, 12, 35, 100, 300])
TRUTHS = [  # The curve, ED50, the slope on log10 dose, the target, and the goal's ratio.
    ("logit", 4, 4, "ED50", 1.5),
    ("logit", 4, 2.5, "ED50", 1.5),
    ("logit", 30, 6, "ED50", 1.5),
    ("logit", 10, 4, "ED50", 1.25),
    ("logit", 4, 4, "ED90", 2),
    ("probit", 10, 2, "ED90", 1.6),
]


def study(truth, seed, fixed_size):
    """The subjects and the stages that one study takes, from a ladder of 32."""
    curve, ed50, slope, target, ratio = truth
    model, rng = sw.Model(curve, "log10"), np.random.default_rng(seed)
    settings = Settings(model, RANGE, target, goal=sw.Goal(ratio=ratio))
    data, doses, counts = sw.Data(), LADDER, np.full(8, 4)
    for _ in range(200):
        responses = rng.binomial(counts, model.mean(-slope * np.log10(ed50), slope, doses))
        data += sw.Data(doses, counts, responses)
        fit = sw.fit(model, data)
        if (
            fit.inference
            and settings.goal.measure(fit.inference, settings.planner.criterion) <= ratio
        ):
            break
        n = fixed_size or stage_size(
            progress(settings.goal, fit, settings.planner), settings.planner, counts.sum()
        )
        plan = sw.plan(fit, n, RANGE, target)
        doses, counts = plan.doses, plan.counts
    return data.subjects, data.stage.max()


def medians(pool, truth, fixed_size):
    runs = pool.map(study, [truth] * STUDIES, range(STUDIES), [fixed_size] * STUDIES, chunksize=10)
    return np.median(list(runs), axis=0)


if __name__ == "__main__":
    print(f"Medians of {STUDIES} studies: subjects (stages)")
    with ProcessPoolExecutor() as pool:
        for truth in TRUTHS:
            small, sized = medians(pool, truth, 24), medians(pool, truth, None)
            print(
                "{}, ED50 {}, slope {}, {} within {}:".format(*truth),
                "stages of 24: {:.0f} ({:.0f});".format(*small),
                "by the goal: {:.0f} ({:.0f});".format(*sized),
                f"ratio {sized[0] / small[0]:.2f}",
            )
