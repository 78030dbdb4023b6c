"""Several policies on the same simulated subjects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stagewise.arrays import ignoring_float_errors
from stagewise.display import Displayed, Section, Table, percent, plural
from stagewise.errors import StagewiseError
from stagewise.models import Model
from stagewise.simulation.policies import Policy
from stagewise.simulation.result import Figure, Simulation
from stagewise.simulation.simulate import Truth, checked_seed, simulate


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """One simulation a policy. The first policy is the yardstick."""

    results: dict[str, Simulation]

    def __getitem__(self, policy: str) -> Simulation:
        return self.results[policy]

    @ignoring_float_errors
    def subjects_needed(self) -> dict[str, Figure]:
        """How many subjects each policy needs to match the first one's mean squared error.

        This takes the error to fall as 1/subjects. The standard errors allow for the pairing.
        """
        squares = {
            name: sum(result.errors(target.name) ** 2 for target in result.targets)
            for name, result in self.results.items()
        }
        base: Any = next(iter(squares.values()))
        needed = {}
        for name, own in squares.items():
            mean = Figure.mean(own + 0 * base).value
            subjects = float(self.results[name].subjects.mean() * mean / base.mean())
            needed[name] = Figure(
                subjects, subjects * Figure.mean(own / mean - base / base.mean()).error
            )
        return needed

    def sections(self) -> list[Section]:
        first, needed = next(iter(self.results.values())), self.subjects_needed()
        target, rows = first.targets[0].name, []
        for name, result in self.results.items():
            summary = result.summary()
            match = (
                f"{needed[name].value:,.0f} ± {needed[name].error:,.0f}"
                if math.isfinite(needed[name].value)
                else "–"
            )
            figures = str(summary[f"{target} rmse"]), percent(summary["no finite fit"].value, 1)
            rows.append([name, *figures, f"{summary['subjects'].value:.1f}", match])
        header = [
            "policy",
            f"RMSE of {target}",
            "no finite fit",
            "subjects used",
            f"needed to match {rows[0][0]}",
        ]
        trials = plural(first.alpha.size, "trial")
        title = f"{trials} of each policy, on the same subjects, seed {first.seed}"
        return [Section(title, [Table(header, rows, "<>>>>"), first.summary().note])]

    def to_dict(self) -> dict[str, Any]:
        needed = self.subjects_needed()
        return {
            "policies": {
                name: {**result.to_dict(), "subjects_needed": needed[name].to_dict()}
                for name, result in self.results.items()
            }
        }


def compare(
    model: Model,
    truth: Truth,
    *arguments: Any,
    policies: Sequence[str | Policy] | Mapping[str, str | Policy] = ("adaptive", "fixed", "oracle"),
    seed: int | None = None,
    **options: Any,
) -> Comparison:
    """Simulate several policies on the same subjects, and say how many each needs to match.

    Args:
        model: The curve that each study fits.
        truth: (α, β), or a `Guess` or `Fit`.
        *arguments: `stages`, `dose_range` and `criterion`, as for `simulate`.
        policies: A list, or a dict by name. The first is the yardstick. By default "adaptive",
            "fixed" and "oracle".
        seed: The same seed gives the same results. By default one is drawn, and reported.
        **options: Any other argument of `simulate`, such as `trials`, `goal` or `block`.

    >>> compared = sw.compare(model, fit, [24] * 5, (1, 128), "ED90", trials=500, seed=1)
    >>> compared.subjects_needed()["fixed"].value > 200
    True
    """
    named = (
        dict(policies)
        if isinstance(policies, Mapping)
        else {_name(each): each for each in policies}
    )
    if isinstance(policies, str) or not named or len(named) < len(policies):
        raise StagewiseError(
            'Give policies with different names, as in {"ours": "adaptive", "theirs": rule}.'
        )
    shared = checked_seed(seed)
    return Comparison(
        {
            name: simulate(model, truth, *arguments, policy=each, seed=shared, **options)
            for name, each in named.items()
        }
    )


def _name(policy: str | Policy) -> str:
    return policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)
