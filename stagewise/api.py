"""The entry points that join reading to fitting."""

from typing import Any, Unpack

from stagewise.data import Data
from stagewise.errors import StagewiseError
from stagewise.fitting.fit import Fit, fit_data
from stagewise.models import Model
from stagewise.options.declaration import check_names, documenting
from stagewise.options.study import Analysis, AnalysisKeywords
from stagewise.tables.reader import as_data, read

__all__ = ["fit", "read"]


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
