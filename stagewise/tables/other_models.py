"""Results that plainly belong to another model than the one that they are read for."""

import numpy as np

from stagewise.tables.headers import MEASURED, Header, Role
from stagewise.tables.table import Table

_MODELS = {
    "binary": "yes-or-no results: use --model logit",
    "count": "counts: use --model poisson",
    "rate": "measured rates: use --model michaelis-menten",
}


def other_model(table: Table, header: Header, kind: str) -> str:
    """What to tell the user about a column that the model cannot take; nothing if it may."""
    values = table.numbers_if_any(header)
    is_fractional = values is not None and bool(np.any((values % 1 > 0) & (values > 1)))
    is_negative = values is not None and bool(np.any(values < 0))
    is_signal = header.words & MEASURED or {"%", "control"} <= header.words
    if is_signal and kind == "rate":
        return f"If {header} is a rate, name it with --response-column."
    if is_signal:
        return (
            f"{header} looks like a measurement, not a count of subjects that responded. The only "
            "curve for measurements is --model michaelis-menten, which rises from 0; there is none "
            "yet for one that runs between two plateaus, as for an IC50."
        )
    for other, cure in _MODELS.items():
        seen = Header.of(header.index, header.name, other)
        is_its_own = seen.firm and seen.role in (Role.RESPONSE, Role.ALIVE)
        if other != kind and is_its_own and not (header.firm and header.role == seen.role):
            return f"{header} looks like {cure}."
    if kind != "rate" and header.role == Role.RESPONSE and not header.is_share:
        return f"{header} looks like {_MODELS['rate']}." * (is_fractional or is_negative)
    return ""
