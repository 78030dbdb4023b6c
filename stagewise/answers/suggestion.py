"""The model that a file's columns and values suggest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stagewise.answers.reading import Reading, reading_of
from stagewise.data import Data
from stagewise.errors import StagewiseError
from stagewise.fitting.diagnostics import control_notices
from stagewise.fitting.fit import fit_data
from stagewise.models import Model
from stagewise.models.families import BINOMIAL, FAMILIES, MEASUREMENT, NORMAL, POISSON
from stagewise.options.study import Analysis
from stagewise.tables.headers import Header, Role
from stagewise.tables.source import File

_ALTERNATIVES = {
    "poisson": ("linear-quadratic", "quadratic-yield"),
    "michaelis-menten": ("substrate-inhibition", "hill"),
}
_GROUPS_TRIED = 5
_MARGIN = 4
"""Another curve must beat the usual one's AIC by this much."""


def suggested(file: File, reading: Any, options: Mapping[str, Any]) -> Reading:
    """Read with the likeliest model. Any of its `options` that are given are kept."""
    options = {"scale": "auto", **options}
    if options.get("name", "auto") != "auto":
        found = reading_of(file, Model(**options), reading)
        return found if "background" in options else _with_any_background(found)
    first = reading_of(file, Model(scale="auto"), reading)
    tried = []
    for model in _models(_kinds(first), options):
        tried.append(
            found := first if model == Model(scale="auto") else reading_of(file, model, reading)
        )
        if found.data is not None:
            others = _models(_ALTERNATIVES.get(model.name, ()), options)
            found = replace(found, model=_best([found.model, *others], found.data))
            return found if "background" in options else _with_any_background(found)
    return (
        tried[0]
        if tried
        else reading_of(file, Model().changed(options | {"name": "logit"}), reading)
    )


def _models(names: Sequence[str], options: Mapping[str, Any]) -> Iterator[Model]:
    """Those that can take the options."""
    for name in names:
        with suppress(StagewiseError):
            yield Model(**{**options, "name": name})


def _kinds(first: Reading) -> list[str]:
    """The usual models of the families that a column's name is special to; else, of any."""
    named = []
    for column in first.columns:
        if column.use != "ignore":
            seen = ((family, Header.of(0, column.title, family)) for family in FAMILIES)
            own = [f for f, h in seen if h.firm and h.role in (Role.RESPONSE, Role.ALIVE)]
            named += own * (len(own) < len(FAMILIES))
            # Survival can be counted or measured, and only a count comes with its subjects.
            if own == [BINOMIAL] and Header.of(0, column.title, MEASUREMENT).role == Role.RESPONSE:
                named += [MEASUREMENT] * all(each.use != "n_column" for each in first.columns)
    order = (BINOMIAL, POISSON, NORMAL, MEASUREMENT)
    families = [family for family in order if family in named] or [BINOMIAL, MEASUREMENT]
    return [family.usual_model for family in families]


def _best(models: list[Model], data: Data) -> Model:
    if len(models) == 1:
        return models[0]
    parts = list(data.by_group().values())[:_GROUPS_TRIED] or [data]
    scores = np.array([[_aic(model, part) for part in parts] for model in models])
    unfitted = np.isinf(scores).sum(axis=1)
    totals = scores[:, np.isfinite(scores[unfitted == unfitted.min()]).all(axis=0)].sum(axis=1)
    totals[0] -= _MARGIN
    return models[int(np.lexsort([totals, unfitted])[0])].scaled_for(data.dose)


def _aic(model: Model, data: Data) -> float:
    """With the scatter unknown, as it is for overdispersed counts too."""
    try:
        fit = fit_data(model, data, Analysis())
        mean = np.maximum(fit.predict(data.dose), 1e-12 if model.family.has_exposure else -np.inf)
    except StagewiseError:
        return math.inf
    family, used = model.family, data.n > 0
    n, y = data.n[used], family.total(data.n, data.response)[used]
    with np.errstate(all="ignore"):
        misfit = np.nansum(
            family.log_likelihood(y / n, n, y) - family.log_likelihood(mean[used], n, y)
        )
    return float(n.size * math.log(max(misfit, 1e-300)) + 2 * len(fit.parameters))


def _with_any_background(found: Reading) -> Reading:
    model = found.model
    if found.data is not None and model.is_log and any(control_notices(model, found.data)):
        return replace(found, model=model.with_background("estimate"))
    return found
