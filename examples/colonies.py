"""How fast do colonies fall with dose? A guess plans the first simulated plates, a fit the rest."""

import numpy as np

import stagewise as sw

model = sw.Model("poisson", direction="falling")
rng = np.random.default_rng(1)
options = {"dose_range": (0, 10), "criterion": "slope", "exposure": 200, "min_doses": 3}


def count_colonies(plan):
    """Each plate is seeded with 200 cells, which is its exposure."""
    doses = np.repeat(plan.doses, plan.counts)
    return sw.Data(doses, 200, rng.poisson(200 * model.mean(np.log(0.6), -0.45, doses)))


data = count_colonies(sw.plan(sw.Guess.from_doses(model, ed50=3), n=9, **options))
plan = sw.plan(sw.fit(model, data, variation="estimate"), n=12, **options)
print(plan, sw.fit(model, data + count_colonies(plan), variation="estimate"), sep="\n\n")
