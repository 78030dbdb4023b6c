"""Is adapting worth it? Compare designs on the same simulated subjects, and plot their errors."""

from pathlib import Path

import stagewise as sw

model = sw.Model("logit", scale="log10")
comparison = sw.compare(
    model,
    truth=(-3.0, 3.0),
    stages=[24] * 5,
    dose_range=(1, 128),
    criterion="LD90",
    policies={
        "adaptive": "adaptive",
        "six doses": sw.Fixed([1, 2, 4, 8, 16, 32]),
        "oracle": "oracle",
    },
    trials=5000,
    seed=1,
)
print(comparison)
Path("comparison.svg").write_text(sw.plots.errors(comparison).svg(), encoding="utf-8")
print("Wrote comparison.svg.")

# Real days and cups differ. Are 360 subjects then better spent on few days, or on many?
real = {"block": 10, "true_variation": sw.Variation(0.1, 0.18), "variation": "estimate"}
print(sw.compare(model, (-3, 3), [[120] * 3, [60] * 6], (1, 128), "LD90", trials=500, **real))
