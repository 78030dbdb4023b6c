"""The entry points that join reading to fitting."""

from typing import Any

from stagewise.data import Data
from stagewise.errors import StagewiseError
from stagewise.fitting.fit import Fit, fit_data
from stagewise.models import Model
from stagewise.tables.reader import as_data, read

__all__ = ["fit", "read"]


def fit(model: Model, data: Data | Any, *, heterogeneity: str = "auto") -> Fit:
    """Fit the model to `Data` or a pandas DataFrame. Data with no finite estimate is a status.

    `heterogeneity` is "auto" (widen the intervals if the fit is poor), "on" or "off".
    """
    if not isinstance(model, Model):
        raise StagewiseError('A fit starts with a Model, as in fit(Model("logit"), data).')
    return fit_data(model, as_data(data, model), heterogeneity=heterogeneity)
