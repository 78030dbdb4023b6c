"""One plan after the budworm stage, beside scipy's L-BFGS-B and R's DoseFinding."""

from measure import in_r, seconds, table

# isort: split
import numpy as np
from scipy import optimize, special

import stagewise as sw

DATA = sw.Data([1, 2, 4, 8, 16, 32], 20, [0, 2, 6, 10, 12, 16])
FIT, N, RANGE = sw.fit(sw.Model("logit", "log10"), DATA), 60, (1, 128)


def loss(criterion, x, counts):
    x, counts = np.r_[np.log10(DATA.dose), x], np.r_[DATA.n, counts]
    p, f = special.expit(FIT.alpha + FIT.beta * x), np.c_[np.ones_like(x), x]
    covariance = np.linalg.inv(f.T * (counts * p * (1 - p)) @ f)
    gradient = np.array([1, (np.log(9) - FIT.alpha) / FIT.beta]) / FIT.beta
    return (
        np.sqrt(np.linalg.det(covariance)) if criterion == "D" else gradient @ covariance @ gradient
    )


def with_scipy(criterion):
    def objective(v):
        return np.log(loss(criterion, v[:2], [N * v[2], N * (1 - v[2])]))

    ends = tuple(np.log10(RANGE))
    found = optimize.minimize(
        objective, [0.5, 1.5, 0.5], method="L-BFGS-B", bounds=[ends, ends, (0, 1)]
    )
    return np.exp(found.fun)


def rows(criterion):
    plan = sw.plan(FIT, N, RANGE, criterion)
    ours = seconds(lambda: sw.plan(FIT, N, RANGE, criterion), 200)
    results = {
        "stagewise, optimum": (
            ours,
            loss(criterion, np.log10(plan.design.doses), N * plan.design.weights),
        ),
        "stagewise, as printed": (ours, loss(criterion, np.log10(plan.doses), plan.counts)),
        "scipy L-BFGS-B": (seconds(lambda: with_scipy(criterion), 50), with_scipy(criterion)),
        "R DoseFinding": in_r("dosefinding.R", criterion, repr(FIT.alpha), repr(FIT.beta)),
    }
    for name, result in results.items():
        if result:
            time, value = result
            yield [criterion, name, f"{time * 1e3:.2f}", f"{time / ours:.1f}", f"{value:.8f}"]


if __name__ == "__main__":
    header = ["criterion", "planner", "ms", "times ours", "loss"]
    table("60 more budworms, doses 1 to 128", header, [*rows("D"), *rows("ED90")])
    levels = np.geomspace(*RANGE, 50)
    many = seconds(lambda: sw.plan(FIT, 96, RANGE, levels=levels), 20)
    plain = seconds(lambda: sw.plan(FIT, 96, RANGE), 20)
    print(f"\n96 subjects on 50 levels: {many * 1e3:.1f} ms, {many / plain:.1f} times a free plan.")
