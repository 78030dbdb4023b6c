"""How precisely adaptive studies estimate ED90, beside a fixed ladder on the same subjects."""

import numpy as np
from measure import table

import stagewise as sw

TRIALS = 4000
SETTINGS = {
    "logit, range −1 to 1, 5 stages of 24": (
        "logit",
        (-1, 1),
        [24] * 5,
        [(0, 1 / 8), (0.4, 1 / 8), (0.13, 1 / 20), (-0.6, 1 / 12)],
    ),
    "probit, range 0 to 100, 40 single shots": (
        "probit",
        (0, 100),
        [1] * 40,
        [(50, 5), (25, 5), (72, 1), (40, 15)],
    ),
}
HARD = {
    "very steep": ([24] * 5, (0.13, 0.02)),
    "very steep, two stages": ([60] * 2, (0.13, 0.02)),
    "shallow": ([24] * 5, (0, 0.4)),
    "ED90 beyond the range": ([24] * 5, (0.9, 1 / 8)),
    "ED50 above the range": ([24] * 5, (1.2, 1 / 8)),
    "ED50 below the range": ([24] * 5, (-1.2, 1 / 8)),
    "two stages of 60": ([60] * 2, (0, 1 / 8)),
    "two stages of 12": ([12] * 2, (0, 1 / 8)),
    "two stages of 12, shallow": ([12] * 2, (0, 0.4)),
}
METHODS = ["fieller", "delta", "profile"]


def summary(name, dose_range, stages, truth, **options):
    ed50, spread = truth
    pair = -ed50 / spread, 1 / spread
    options = {"trials": TRIALS, "seed": 2009, "workers": 2, **options}
    return sw.simulate(sw.Model(name), pair, stages, dose_range, "ED90", **options).summary()


def ladder(dose_range):
    return sw.Fixed(np.linspace(*dose_range, 6))


def setting_rows(name, dose_range, stages, truths):
    rows = []
    for truth in truths:
        own = summary(name, dose_range, stages, truth, intervals=METHODS)
        fixed = summary(name, dose_range, stages, truth, policy=ladder(dose_range))
        errors = [each["ED90 rmse"].value / truth[1] for each in (own, fixed)]
        shares = [own[f"ED90 {method} coverage"].value for method in METHODS]
        rows.append([*errors, *shares, own["no finite fit"].value])
    labels = [f"{ed50:g}, {spread:.3g}" for ed50, spread in truths]
    for label, row in zip([*labels, "mean"], [*rows, np.mean(rows, axis=0)], strict=True):
        yield [label, *(f"{x:.3f}" for x in row[:2]), *(f"{x:.1%}" for x in row[2:])]


def hard_rows():
    for label, (stages, truth) in HARD.items():
        both = [
            summary("logit", (-1, 1), stages, truth, policy=p)
            for p in ("adaptive", ladder((-1, 1)))
        ]
        figures = [
            f"{each[f'ED90 {figure}'].value / truth[1]:.3g}"
            for figure in ("rmse", "median absolute error")
            for each in both
        ]
        yield [label, f"{truth[0]:g}, {truth[1]:.3g}", *figures]


if __name__ == "__main__":
    for title, setting in SETTINGS.items():
        header = ["ED50, 1/β", "RMSE", "ladder's RMSE", *METHODS, "no finite fit"]
        table(title, header, setting_rows(*setting))
    header = ["case", "ED50, 1/β", "RMSE", "ladder's", "median error", "ladder's"]
    table("Hard cases: logit, range −1 to 1", header, hard_rows())
