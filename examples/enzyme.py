"""Pin down an enzyme's Km in three stages of eight simulated measurements."""

import numpy as np

import stagewise as sw

model = sw.Model("michaelis-menten")
rng = np.random.default_rng(1)

fit = sw.fit(model, data := sw.Data())
for stage in (1, 2, 3):
    plan = sw.plan(fit, n=8, dose_range=(0, 200), criterion="Km", step=0.5)
    doses = np.repeat(plan.doses, plan.counts)
    data += sw.Data(doses, response=rng.normal(model.mean(360, 14, doses), 12))
    fit = sw.fit(model, data, variation="estimate")
    km = fit.estimate("Km")
    print(f"Stage {stage} at {plan.doses.tolist()} mM: Km {km.value:.1f} ({km.limits()})")
print(fit)
