"""The entry points that join reading to fitting."""

from collections.abc import Sequence
from typing import Any, Unpack

from stagewise.data import Data
from stagewise.errors import StagewiseError
from stagewise.fitting.fit import Fit, fit_data
from stagewise.fitting.groups.fits import GroupFits, fit_grouped
from stagewise.models import Model
from stagewise.options.declaration import check_names, documenting
from stagewise.options.groups import Grouping
from stagewise.options.study import Analysis, AnalysisKeywords
from stagewise.tables.reader import as_data, read

__all__ = ["fit", "fit_groups", "read"]


@documenting(Analysis)
def fit(model: Model, data: Data | Any, **analysis: Unpack[AnalysisKeywords]) -> Fit:
    """Fit a curve by maximum likelihood. Data with no finite estimate give a status, not an error.

    Args:
        model: The curve and its dose scale.
        data: `Data`, or a pandas DataFrame, which is read as a file would be.
        (options)

    >>> fit = sw.fit(model, data)
    >>> fit.status, round(fit.ed(50).value, 2)
    ('ok', 9.88)
    """
    if not isinstance(model, Model):
        raise StagewiseError('A fit starts with a Model, as in fit(Model("logit"), data).')
    check_names(Analysis, analysis, "A fit")
    return fit_data(model, as_data(data, model), Analysis(**analysis))


@documenting(Analysis)
def fit_groups(
    model: Model,
    data: Data | Any,
    slope: str = "separate",
    reference: str | None = None,
    *,
    groups: Sequence[str] = (),
    progress: bool = False,
    **analysis: Unpack[AnalysisKeywords],
) -> GroupFits:
    """Fit a curve to each group, to compare them. One with no finite fit keeps its status.

    Args:
        model: The curve and its dose scale.
        data: `Data` with groups, or a pandas DataFrame with a column called "group".
        slope: "separate" (the default), or "common" for one slope in all groups.
        reference: The group that ratios are taken to; by default, the first.
        groups: Names to list first, which may include groups that have no results yet.
        progress: Whether to show a progress bar, where there are many groups.
        (options)

    >>> fits = sw.fit_groups(model, sexes, reference="M")
    >>> round(fits["F"].ed(50).value, 2), round(fits.ratio("F", 50).value, 2), fits.parallel.df
    (9.88, 2.09, 1)
    """
    if not isinstance(model, Model):
        raise StagewiseError('A fit starts with a Model, as in fit_groups(Model("logit"), data).')
    check_names(Analysis, analysis, "A fit")
    grouping = Grouping(groups=tuple(groups), reference=reference, slope=slope)
    return fit_grouped(
        model,
        as_data(data, model, grouping.groups),
        grouping,
        Analysis(**analysis),
        progress=progress,
    )
