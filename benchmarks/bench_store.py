"""A store of 1,000 studies and a study of 1,000 stages, against a tenth of each."""

import tempfile
from pathlib import Path

import numpy as np
from measure import seconds, table

import stagewise as sw

MODEL, RANGE = sw.Model("logit", "log10"), (1, 128)
RNG = np.random.default_rng(1)


def stage():
    doses = np.round(10 ** RNG.uniform(0, 2.1, 2), 1)
    return sw.Data(doses, 12, RNG.binomial(12, MODEL.mean(-3, 3, doses)))


def timings(folder, size):
    wide, long = sw.Store(folder / f"wide{size}.db"), sw.Store(folder / f"long{size}.db")
    study = long.create("long", MODEL, RANGE)
    for number in range(size):
        wide.create(f"study {number}", MODEL, RANGE).record(stage())
        study.record(stage())
    work = {
        "studies: list them": wide.studies,
        "studies: open one and record": lambda: wide.open("study 7").record(stage()),
        "studies: open one and plan": lambda: wide.open("study 7").plan(24),
        "stages: record one more": lambda: study.record(stage()),
        "stages: plan the next": lambda: study.plan(24),
        "stages: show the study": lambda: str(study),
        "stages: write the report": lambda: sw.report_html(study),
    }
    return {name: seconds(task, 5) for name, task in work.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        few, many = (timings(Path(scratch), size) for size in (100, 1000))
    rows = [
        [name, f"{few[name] * 1e3:.1f}", f"{time * 1e3:.1f}", f"{time / few[name]:.1f}"]
        for name, time in many.items()
    ]
    table("SQLite", ["with so many", "ms at 100", "ms at 1,000", "ratio"], rows)
