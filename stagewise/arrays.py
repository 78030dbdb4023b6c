"""Batches of problems. The batch is an array's last axis, so numpy's inner loops are long."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from stagewise.errors import StagewiseError

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = Any
"""A number or an array of them."""

LARGEST = 1e100
TIE = 1e-7
"""Losses this close are equal, so that rounding noise never decides between two plans."""

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Batch:
    """A dataclass of arrays, one entry a problem, that can be indexed as a whole."""

    def __getitem__(self, which: Array | slice) -> Self:
        part = object.__new__(type(self))
        part.__dict__.update({name: select(value, which) for name, value in vars(self).items()})
        return part


def select(value: Any, which: Array | slice) -> Any:
    """The entries of `value` for some problems; whatever all problems share is kept whole."""
    if isinstance(value, np.ndarray) and value.ndim:
        return value[..., which] if isinstance(which, slice) else value.take(which, axis=-1)
    if isinstance(value, Batch):
        return value[which]
    if type(value) is tuple:
        return tuple(select(item, which) for item in value)
    return value


def assign(whole: Any, which: Array, part: Any) -> None:
    """The reverse of `select`, for a batch in which every array has an entry for each problem."""
    if isinstance(whole, Batch):
        for name, value in vars(whole).items():
            assign(value, which, getattr(part, name))
    else:
        whole[..., which] = part


def first_best(losses: Array, tie: float = TIE) -> Array:
    """The first row that ties for the least loss, in each column."""
    least = np.fmin.reduce(losses, axis=0)
    return np.asarray((losses <= least + tie * np.abs(least)).argmax(axis=0))


def pick(values: Array, rows: Array) -> Array:
    """Row `rows[j]` of each column j."""
    size = values.shape[-1]
    flat = values.reshape(*values.shape[:-2], -1)
    return np.asarray(flat.take(rows * size + np.arange(size), axis=-1))


def clip(values: Values, lower: Values, upper: Values) -> Array:
    """Like np.clip, but quicker on small arrays, and NaN becomes `lower`."""
    return np.asarray(np.fmin(np.fmax(values, lower), upper))


def ignoring_float_errors(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Silence numpy's warnings: far tails and empty designs give 0, inf or NaN by design."""

    @functools.wraps(function)
    def quiet(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


def frozen(values: Any, dtype: type = float) -> Array:
    """A read-only copy."""
    array: Array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def fractions(nodes: int) -> Array:
    """A column of even steps from 0 to 1."""
    return (np.arange(nodes) / (nodes - 1))[:, None]


def as_numbers(values: Any, name: str) -> Array:
    """A flat array of finite numbers."""
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError, OverflowError) as error:
        raise StagewiseError(f"The values of {name} must be a list of numbers ({error}).") from None
    if numbers.ndim != 1:
        raise StagewiseError(f"The values of {name} must be a flat list of numbers.")
    if (bad := np.flatnonzero(~(np.abs(numbers) < LARGEST))).size:
        raise StagewiseError(
            f"Row {bad[0] + 1}: {name} is {numbers[bad[0]]}. "
            "Give a finite number, or leave the row out."
        )
    return numbers


def finite(values: Array) -> Array:
    """With 0 for NaN. Looking first is several times quicker on small arrays."""
    return values if np.isfinite(values).all() else np.asarray(np.nan_to_num(values))
