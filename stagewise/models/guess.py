"""Values for a model's parameters that do not come from data."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from stagewise.arrays import Array
from stagewise.display import listing, number
from stagewise.errors import StagewiseError, finite_number, positive_number
from stagewise.models.curve import Theta
from stagewise.models.model import Model
from stagewise.models.targets import Target
from stagewise.models.two_parameter import LinearPredictorCurve, TwoParameterCurve


@dataclass(frozen=True)
class Guess:
    """A model with values for its parameters, to plan from before there is a fit.

    Args:
        model: The curve, on a scale other than "auto".
        alpha: The first parameter: the intercept of c = α + βx, or Vmax.
        beta: The second: the slope for one unit of x on the model's scale, or Km in dose units.
        others: Any further parameters, in the curve's order. `Guess.of` takes them by name.

    >>> sw.Guess(sw.Model("logit", "log10"), -3, 3).beta
    3.0
    """

    model: Model
    alpha: float
    beta: float
    _: KW_ONLY
    others: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise StagewiseError('A guess starts with a Model, as in Guess(Model("logit"), 0, 1).')
        curve, given = self.model.curve, (self.alpha, self.beta, *self.others)
        if len(given) != len(names := curve.parameter_names):
            raise StagewiseError(f"Guess {listing(names)} for {self.model.name}, with Guess.of.")
        check = positive_number if curve.is_positive else finite_number
        alpha, beta, *others = map(check, given, (f"The guess for {name}" for name in names))
        if beta == 0 and isinstance(curve, LinearPredictorCurve):
            raise StagewiseError("A slope of 0 means that dose has no effect. Guess another β.")
        if self.model.scale == "auto":
            raise StagewiseError(
                'α and β mean different things on each scale, so a guess cannot use "auto". '
                "Give the scale: linear, log10 or ln."
            )
        model = self.model.sloping(beta)
        vars(self).update(model=model, alpha=alpha, beta=beta, others=tuple(others))

    @classmethod
    def at(cls, model: Model, theta: Theta) -> "Guess":
        """From an array of parameters, or a batch of one."""
        alpha, beta, *others = np.ravel(theta).tolist()
        return cls(model, alpha, beta, others=tuple(others))

    @classmethod
    def of(cls, model: Model, **values: float) -> "Guess":
        """A guess at each parameter by its name.

        Args:
            model: The curve.
            **values: One for each parameter, such as `alpha` and `beta`, or `vmax` and `km`.

        >>> sw.Guess.of(sw.Model("michaelis-menten"), vmax=200, km=0.05).beta
        0.05
        """
        keys, names = model.curve.parameter_keys(), model.curve.parameter_names
        by_row = {keys.get(name.lower(), -1): value for name, value in values.items()}
        if sorted(by_row) != list(range(len(values))) or len(values) != len(names):
            raise StagewiseError(
                f"A guess for {model.name} needs {listing(names)}, each once; it was given "
                f"{', '.join(values) or 'none'}."
            )
        alpha, beta, *others = (by_row[row] for row in range(len(names)))
        return cls(model, alpha, beta, others=tuple(others))

    @classmethod
    def from_doses(
        cls,
        model: Model,
        *,
        ed50: float | None = None,
        ed90: float | None = None,
        km: float | None = None,
        vmax: float = 1.0,
    ) -> "Guess":
        """A guess in the lab's terms.

        Args:
            model: A two-parameter curve.
            ed50: The dose at which half respond, in dose units. For counts it is enough alone.
            ed90: The dose at which 90% respond. Yes-or-no data need it too.
            km: For Michaelis–Menten, the concentration that gives half of Vmax.
            vmax: For Michaelis–Menten, the top rate; 1 by default, as it does not move the doses.

        >>> guess = sw.Guess.from_doses(sw.Model("logit", "log10"), ed50=10, ed90=50)
        >>> round(guess.beta, 2)
        3.14
        """
        curve = model.curve
        if not isinstance(curve, TwoParameterCurve):
            raise StagewiseError(f"Guess the parameters of {model.name} by name, with Guess.of.")
        if curve.dose_parameters:
            return cls(model, vmax, positive_number(ed50 if km is None else km, "The guessed Km"))
        if km is not None:
            raise StagewiseError(f"Km belongs to michaelis-menten. For {model.name}, guess ED50.")
        if ed50 is None:
            raise StagewiseError("One dose cannot stand for a curve. Give both ED50 and ED90.")
        model.check_target(Target.ed(50))
        check = positive_number if model.is_log or curve.measures_from_zero else finite_number
        x50 = float(model.to_x(check(ed50, "The guessed ED50")))
        x90 = None if ed90 is None else float(model.to_x(check(ed90, "The guessed ED90")))
        return cls(model, *curve.from_doses(x50, x90, model.sign))

    @property
    def theta(self) -> Array:
        """The parameters, as a batch of one."""
        return np.array([self.alpha, self.beta, *self.others])[:, None]

    def times(self, ratio: float) -> "Guess":
        """The same curve, for subjects that need `ratio` times the dose."""
        model, ratio = self.model, positive_number(ratio, "A ratio of doses")
        if model.curve.takes_scale and not model.is_log:
            return replace(self, beta=self.beta / ratio)
        shift = model.to_x(ratio) if model.is_log else np.log(ratio)
        return Guess.at(model, model.curve.shifted(self.theta, shift))

    def in_words(self) -> str:
        pairs = zip(self.model.curve.parameter_names, self.theta[:, 0], strict=True)
        return ", ".join(f"{name} {number(value, 6)}" for name, value in pairs)
