"""A bioassay from range-finder to final LD90, with simulated insects in cages of five."""

import tempfile

import numpy as np

import stagewise as sw

model = sw.Model("probit", scale="log10")
truth = sw.Guess.from_doses(model, ed50=12, ed90=45)
rng = np.random.default_rng(1)

with tempfile.TemporaryDirectory() as folder:
    study = sw.Store(f"{folder}/lab.db").create(
        "aphids",
        model,
        dose_range=(0.5, 512),
        criterion="LD90",
        unit="mg/L",
        goal=sw.Goal(ratio=2, budget=400),
        levels=sw.dilution_series(512, 2, 11),
        block=5,
        controls=5,
        variation="estimate",
    )
    while not study.progress().done:
        plan = study.plan(n=30)
        cages, todays_stock = np.repeat(plan.doses, plan.counts // 5), 10 ** rng.normal(0, 0.05)
        dead = rng.binomial(5, model.mean(truth.alpha, truth.beta, cages * todays_stock))
        study.record(sw.Data(cages, 5, dead))
        results = (f"{y} at {x:g}" for x, y in zip(cages, dead, strict=True))
        print(f"Stage {plan.number} ({plan.basis}): {', '.join(results)}")
    print(study.fit().estimate("LD90"), *study.progress().sentences(), sep="\n")
