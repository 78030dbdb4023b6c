"""Curves with more parameters: coverage, wells saved, and speed beside DoseFinding and scipy."""

import warnings

from measure import in_r, seconds, table

# isort: split
import numpy as np
from scipy import optimize, special

import stagewise as sw

HILL, TRIALS = sw.Model("hill"), 2000
INHIBITOR = {"bottom": 5, "top": 100, "ec50": 30, "slope": -1.3}
SERIES = np.r_[0, 10_000 / 3.0 ** np.arange(10)]
PROPORTIONAL = sw.Model("michaelis-menten", errors="proportional")
STUDIES = {
    "hill": (HILL, INHIBITOR, (0, 1e4), "EC50", 5),
    "hill, noisy": (HILL, INHIBITOR, (0, 1e4), "EC50", 15),
    "hill, steep": (HILL, INHIBITOR | {"slope": -3}, (0, 1e4), "EC50", 5),
    "hill, a tail": (HILL, INHIBITOR, (0, 1e4), "ED90", 5),
    "hill, absolute": (HILL, INHIBITOR, (0, 1e4), "50% of control", 5),
    "emax": (sw.Model("emax"), {"e0": 2, "emax": 10, "ed50": 20}, (0, 300), "ED50", 1),
    "substrate-inhibition": (
        sw.Model("substrate-inhibition"),
        {"vmax": 10, "km": 4, "ki": 60},
        (0, 300),
        "Km",
        0.3,
    ),
    "linear-quadratic": (
        sw.Model("linear-quadratic"),
        {"plating": 100, "alpha": 0.25, "beta": 0.03},
        (0, 8),
        "ED90",
        None,
    ),
    "quadratic-yield": (
        sw.Model("quadratic-yield"),
        {"c": 1, "alpha": 20, "beta": 60},
        (0, 4),
        "alpha",
        None,
    ),
    "michaelis-menten, CV 15%": (PROPORTIONAL, (100, 10), (1, 128), "Vmax", 0.15),
}


def hill(dose, bottom, top, log_ec50, slope):
    return bottom + (top - bottom) * special.expit(slope * (np.log(dose + 1e-300) - log_ec50))


def coverage(name):
    model, truth, doses, target, sigma = STUDIES[name]
    methods, options = ("delta", "profile"), {"sigma": sigma, "trials": TRIALS, "seed": 1}
    summary = sw.simulate(
        model, truth, [16] * 3, doses, target, intervals=methods, **options
    ).summary()
    shares = (summary[f"{target} {method} coverage"].value for method in methods)
    return name, target, *(f"{share:.1%}" for share in (*shares, summary["no finite fit"].value))


def wells_saved(ec50, slope):
    truth, policies = INHIBITOR | {"ec50": ec50, "slope": slope}, ["adaptive", sw.Fixed(SERIES)]
    options = {"sigma": 5, "trials": TRIALS, "seed": 1, "policies": policies}
    compared = sw.compare(HILL, truth, [11] * 3, (0, 1e4), "EC50", **options)
    needed = list(compared.subjects_needed().values())[1]
    return ec50, slope, f"{needed.value:.0f} ± {needed.error:.0f}", f"{1 - 33 / needed.value:.0%}"


def one_plan():
    """24 more on 41 doses, after four at each of six. The loss is det(V)^¼ at an SD of 1."""
    doses = np.r_[0, np.geomspace(0.5, 100, 40)]
    earlier = 4 * (np.arange(41) % 8 == 0)
    guess = sw.Guess.of(HILL, bottom=0, top=1, ec50=10, slope=2)

    def planned(**rules):
        return sw.plan(guess, 24, (0, 100), previous=(doses, earlier), **rules)

    def loss(dose, counts):
        dose, counts = np.r_[doses, dose], np.r_[earlier, counts]
        up, x = hill(dose, 0, 1, np.log(10), 2), np.log(dose / 10 + 1e-300)
        f = np.array([1 - up, up, -0.2 * up * (1 - up), x * up * (1 - up)])
        return np.linalg.det(f * counts @ f.T) ** -0.25

    ours, free, listed = seconds(planned, 50), planned(), planned(levels=doses)
    results = {
        "stagewise, optimum": (ours, loss(free.design.doses, 24 * free.design.weights)),
        "stagewise, as printed": (ours, loss(free.doses, free.counts)),
        "stagewise, on the 41 doses": (
            seconds(lambda: planned(levels=doses), 50),
            loss(listed.doses, listed.counts),
        ),
    }
    for optimizer in ("nlminb", "solnp"):
        if found := in_r("dosefinding_hill.R", optimizer):
            time, weights, counts = found[0], np.array(found[1:42]), found[42:]
            results[f"DoseFinding, {optimizer}"] = time, loss(doses, 24 * weights)
            results[f"DoseFinding, {optimizer}, rounded"] = time, loss(doses, counts)
    for name, (time, value) in results.items():
        yield name, f"{time * 1e3:.1f}", f"{time / ours:.1f}", f"{value:.6f}"


def many_compounds():
    rng, dose = np.random.default_rng(0), np.repeat(SERIES[1:], 2)
    truths = rng.uniform([0, 90, 1, -2.5], [15, 110, 7, -0.7], (1000, 4))
    responses = np.array([hill(dose, *each) for each in truths]) + rng.normal(0, 5, (1000, 20))
    data = sw.Data(
        np.tile(dose, 1000), response=responses.ravel(), group=np.repeat(range(1000), 20)
    )

    def loop():
        with warnings.catch_warnings(action="ignore"):
            for y in responses:
                optimize.curve_fit(hill, dose, y, [y.min(), y.max(), 4, -1], maxfev=20_000)

    works = {
        "a loop over scipy's curve_fit": loop,
        "fit_groups": lambda: sw.fit_groups(HILL, data),
        "fit_groups, and its table of intervals, ratios and tests": lambda: str(
            sw.fit_groups(HILL, data)
        ),
    }
    times = {name: seconds(work) for name, work in works.items()}
    baseline = next(iter(times.values()))
    return ((name, f"{time:.2f}", f"{time / baseline:.2f}") for name, time in times.items())


if __name__ == "__main__":
    table("One Hill stage", ["planner", "ms", "times ours", "loss"], one_plan())
    table("1,000 compounds of 20 wells", ["work", "seconds", "times the loop"], many_compounds())
    curves = (30, -1.3), (3, -1), (300, -1), (100, -2.5)
    header = ["EC50", "slope", "the series needs", "saved"]
    table("Three stages of 11 wells", header, (wells_saved(*each) for each in curves))
    header = ["study", "target", "delta", "profile", "no estimate"]
    table("Coverage after three stages of 16", header, map(coverage, STUDIES))
