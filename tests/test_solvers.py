"""The two solvers, against each other and against optima that were found by neither."""

import curves
import numpy as np
import pytest
from support import BUDWORM, LOG_LOGIT, reference, total_loss

import stagewise as sw
from stagewise.arrays import ignoring_float_errors
from stagewise.design.criteria import criterion_from
from stagewise.design.solve import optimise, prove
from stagewise.models.curve import CURVES, Curve
from stagewise.models.families import BINOMIAL, NORMAL, POISSON
from stagewise.planning.dose_problem import GeneralSpace


@pytest.mark.parametrize("case", reference("plans.json", "designs"))
def test_the_exchange_finds_the_optimum_that_the_papers_classes_hold(case):
    guess = sw.Guess(sw.Model(case["model"], case.get("scale", "linear")), *case["theta"])
    previous = case.get("previous") and (case["previous"]["doses"], case["previous"]["counts"])
    request = guess, case["n"], case["dose_range"], case["criterion"]
    designs = [
        sw.plan(*request, previous=previous, solver=s).design for s in ("classes", "exchange")
    ]
    paper, general = (
        total_loss(guess, case["criterion"], each.doses, case["n"] * each.weights, previous)
        for each in designs
    )
    assert general == pytest.approx(paper, rel=3e-4 if case["criterion"] == "E" else 1e-5)
    assert 0.999 < designs[1].efficiency_bound <= paper / general + 1e-6


@pytest.mark.parametrize(
    "rules",
    [{}, {"block": 5, "min_doses": 4}, {"levels": [1, 4, 16, 64], "controls": 4}, {"step": 0.5}],
)
def test_both_solvers_share_the_way_to_whole_counts_under_a_protocol(rules):
    fit = sw.fit(LOG_LOGIT, BUDWORM)
    paper, general = (sw.plan(fit, 40, (1, 128), solver=s, **rules) for s in ("auto", "exchange"))
    assert general.efficiency == pytest.approx(paper.efficiency, abs=2e-3)
    doses = np.geomspace(1, 128, 30)
    stored = sw.Plan.from_dict(general.to_dict()).design
    assert stored.sensitivity(doses) == pytest.approx(paper.design.sensitivity(doses), abs=1e-4)


def as_model(case, monkeypatch):
    """A curve needs only a family, names, a mean, a gradient and a typical dose."""
    names = tuple(curves.free(case))
    family = {"logit": BINOMIAL, **dict.fromkeys(curves.COUNTS, POISSON)}.get(case["model"], NORMAL)
    middle = np.sqrt(np.prod(case["dose_range"])) or case["dose_range"][1] / 10

    def mean(_, theta, x):
        return curves.mean(case, dict(zip(names, theta, strict=True)), x)

    def gradient(_, theta, x):
        values = dict(zip(names, theta, strict=True))
        return tuple(curves.derivatives(lambda v: curves.mean(case, v, x), values))

    members = {"family": family, "parameter_names": names, "mean": mean, "gradient": gradient}
    curve = type("Own", (Curve,), {**members, "typical_dose": lambda *_: middle})
    monkeypatch.setitem(CURVES, name := f"own {id(case)}", curve)
    return sw.Model(name)


@pytest.mark.parametrize("case", reference("curve_plans.json"))
@ignoring_float_errors
def test_the_exchange_finds_the_optimum_for_more_parameters(case, monkeypatch):
    guess = sw.Guess.of(as_model(case, monkeypatch), **curves.free(case))

    def targets(*theta):
        values = dict(zip(curves.free(case), theta, strict=True))
        return [curves.target(case, values, name) for name in case["criterion"].split(",")]

    criterion = (
        criterion_from("D") if case["criterion"] == "D" else sw.Criterion.of_function(targets)
    )
    space = GeneralSpace(guess.model, *case["dose_range"], guess.theta, controls="controls" in case)
    earlier = case.get("previous", {"doses": [1], "counts": [0]})
    rows = space.rows(*(np.array(earlier[key], float)[:, None] for key in ("doses", "counts")))
    problem = space.problem(criterion, space.information(rows), case["n"])
    support, bound, _ = prove(problem, optimise(problem))
    loss = curves.loss(case, space.dose(support.c)[:, 0], case["n"] * support.weights[:, 0])
    assert loss == pytest.approx(case["best_loss"], rel=2e-4)
    assert 0.99999 < bound[0] <= case["best_loss"] / loss + 1e-6

    ladder = case["dose_range"][1] / 2 ** np.arange(6.0)[::-1]
    plan = sw.plan(guess, 24, case["dose_range"], criterion, previous=(ladder, 1), block=2)
    assert (plan.n, set(plan.counts % 2)) == (24, {0})
