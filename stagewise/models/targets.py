"""The single quantities that a study can aim at: an effective dose, or one parameter."""

import re
from dataclasses import dataclass

from stagewise.arrays import Values
from stagewise.errors import StagewiseError, finite_number
from stagewise.models.curve import Curve, Ratio

_EFFECTIVE_DOSE = re.compile(r"(ED|LD|LC|EC|IC|ID)\s*(-?\d+(?:\.\d*)?)", re.IGNORECASE)
_PARAMETERS = {"alpha": 0, "intercept": 0, "vmax": 0, "beta": 1, "slope": 1, "km": 1}


@dataclass(frozen=True)
class Target:
    name: str
    percent: float | None = None
    parameter: int = 0

    @classmethod
    def ed(cls, percent: float, prefix: str = "ED") -> "Target":
        percent = finite_number(percent, "The percentage of an effective dose")
        if not 0 < percent < 100:
            raise StagewiseError(
                f"{prefix}{percent:g} does not exist. Give a percentage above 0 and below 100."
            )
        return cls(f"{prefix}{percent:.10g}", percent)

    @classmethod
    def parse(cls, text: str) -> "Target | None":
        """The target that `text` names, such as LD90 or Km, if it names one."""
        text = text.strip()
        if match := _EFFECTIVE_DOSE.fullmatch(text):
            return cls.ed(float(match[2]), match[1].upper())
        if (name := text.lower()) in _PARAMETERS:
            spelling = name.capitalize() if name in ("vmax", "km") else name
            return cls(spelling, parameter=_PARAMETERS[name])
        return None

    @classmethod
    def named(cls, text: str) -> "Target":
        if target := cls.parse(str(text)):
            return target
        raise StagewiseError(f'Unknown target "{text}". Try ED50, alpha, slope, Vmax or Km.')

    def ratio(self, curve: Curve, alpha: Values, beta: Values) -> Ratio:
        if self.percent is not None:
            return curve.effective_dose(alpha, beta, self.percent / 100)
        if self.parameter == 0:
            return Ratio(alpha, (1.0, 0.0))
        # Km is the ED50, whose form as a ratio gives it the same interval under either name.
        if curve.kind == "rate":
            return curve.effective_dose(alpha, beta, 0.5)
        return Ratio(beta, (0.0, 1.0))
