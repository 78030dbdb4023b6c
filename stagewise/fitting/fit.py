"""A fitted curve, or the reason why there is none yet."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stagewise.arrays import Array, frozen, ignoring_float_errors
from stagewise.data import Data, trend
from stagewise.display import Displayed, Section, Table, exact, number, percent, plural, strict_json
from stagewise.errors import Notice, StagewiseError, one_of
from stagewise.fitting import diagnostics, no_estimate, one_partial
from stagewise.fitting.background import Background
from stagewise.fitting.dispersion import GoodnessOfFit, PureErrorTest, replicate_rows
from stagewise.fitting.estimate import Estimate, reported_targets
from stagewise.fitting.existence import Status
from stagewise.fitting.glm import fit_glm
from stagewise.fitting.intervals import METHODS, Inference, checked_level
from stagewise.fitting.observations import Observations
from stagewise.models import Model, Target
from stagewise.models.binary import BinaryCurve, WithBackground
from stagewise.options.study import Analysis


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Displayed):
    """`alpha`, `beta` and `cov` are None unless the status is "ok".

    `cov` is the inverse expected information; for rates it is scaled by RSS/df. Intervals
    multiply it by `heterogeneity`. `background` is the fixed or estimated background response.
    `bracket` holds the doses between which separated data switch. `p_value` tests lack of fit.
    """

    model: Model
    data: Data
    status: str
    warnings: tuple[Notice, ...]
    background: float = 0.0
    bracket: tuple[float, float] | None = None
    alpha: float | None = None
    beta: float | None = None
    cov: Array | None = None
    pearson: float | None = None
    df: int | None = None
    p_value: float | None = None
    heterogeneity: float = 1.0
    inference: Inference | None = field(default=None, kw_only=True)

    @property
    def controls(self) -> Data:
        """The rows at dose 0, where the curve itself makes no use of them."""
        return self.data.take(~self.model.is_informative(self.data.dose))

    @property
    def fitted_model(self) -> Model:
        """The model with its background as a number, ready to plan or simulate with."""
        return _oriented(self.model, self.data).with_background(self.background)

    def ed(self, percent: float, method: str = "fieller", level: float = 0.95) -> Estimate:
        """The dose that gives a share of the full response, with its interval, in dose units.

        Args:
            percent: Above 0 and below 100.
            method: For the interval: "fieller" (the default), "profile" or "delta".
            level: The confidence level, as a share; 0.95 by default.

        >>> fit.ed(90).limits()
        '29.57 to 167.8'
        """
        return self.estimate(Target.ed(percent), method, level)

    @ignoring_float_errors
    def estimate(
        self, target: str | Target, method: str = "fieller", level: float = 0.95
    ) -> Estimate:
        """Any single quantity, with its interval.

        Args:
            target: An effective dose or a parameter, such as "LD90", "slope" or "Km".
            method: For the interval: "fieller" (the default), "profile" or "delta".
            level: The confidence level, as a share; 0.95 by default.

        >>> round(fit.estimate("slope").value, 2)
        3.01
        """
        named = target if isinstance(target, Target) else Target.named(target)
        if limits := self._limits_alone(named, level):
            return limits
        inference = self._require_estimate(named.name)
        estimate = Estimate.of(inference, named, method, level)
        if not self.model.is_dose(named):
            return estimate
        if inference.slope_z[0] < 1e-6:
            estimate = replace(estimate, value=math.nan)
        notices = tuple(self._estimate_notices(estimate))
        codes = {notice.code for notice in (*self.warnings, *notices)}
        trusted = math.isfinite(estimate.value) and not (
            "extrapolated" in codes and codes & {"no-dose-effect", "wrong-shape"}
        )
        return replace(estimate, warnings=notices, trusted=trusted)

    def predict(self, dose: Any) -> Array:
        """One subject's expected response.

        Args:
            dose: A dose or a list of them, in dose units.

        >>> fit.predict([5, 50]).round(2).tolist()
        [0.29, 0.89]
        """
        return (known := self._require_estimate("curve")).model.expected(known.theta[:, 0], dose)

    @ignoring_float_errors
    def band(self, dose: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise lower and upper confidence limits for the expected response.

        Args:
            dose: A list of doses, in dose units.
            level: The confidence level, as a share; 0.95 by default.

        >>> [limit.round(2).tolist() for limit in fit.band([5])]
        [[0.2], [0.4]]
        """
        return self._require_estimate("curve").band(np.asarray(dose, dtype=float), level)

    @ignoring_float_errors
    def _limits_alone(self, target: Target, level: float) -> Estimate | None:
        """With one partial response there is no estimate of ED50, but it does have limits."""
        curve = self.model.curve
        if self.status != "separated" or target.percent != 50 or self.background:
            return None
        pooled = Observations.of(self.model, self.data)
        if not isinstance(curve, BinaryCurve) or not one_partial.has_one_partial_dose(pooled):
            return None
        lower, upper = self.model.to_dose(
            one_partial.ed50_limits(curve, pooled, checked_level(level))
        )
        return Estimate(target.name, math.nan, float(lower), float(upper), "profile", level)

    def _require_estimate(self, what: str) -> Inference:
        if self.inference is None:
            reason = next(notice for notice in self.warnings if notice.code == self.status)
            raise StagewiseError(f"There is no {what} yet. {reason} Plan and run another stage.")
        return self.inference

    def _estimate_notices(self, estimate: Estimate) -> Iterator[Notice]:
        tested = self.data.dose[self.model.is_informative(self.data.dose) & (self.data.n > 0)]
        if math.isnan(estimate.value):
            yield Notice(
                "no-dose-effect", f"The fitted curve is level, so it has no {estimate.name}."
            )
            return
        if not tested.min() <= estimate.value <= tested.max():
            above = estimate.value > tested.max()
            side, end = (
                ("above the highest", tested.max()) if above else ("below the lowest", tested.min())
            )
            yield Notice(
                "extrapolated",
                f"{estimate.name} is {side} dose tested ({exact(end)}), so it is extrapolated.",
            )
        if math.isinf(estimate.upper) or math.isinf(estimate.lower):
            hint = " The profile interval may still be bounded." * (estimate.method == "fieller")
            yield Notice("unbounded-interval", f"The data do not bound {estimate.name} yet.{hint}")

    def sections(
        self,
        wanted: Sequence[Target] = (),
        unit: str = "",
        method: str = "fieller",
        level: float = 0.95,
    ) -> list[Section]:
        method, level = one_of(method, METHODS, "interval method"), checked_level(level)
        blocks: list[str | Table] = [self._summary()]
        notices = list(self.warnings)
        if self.inference is None:
            blocks += [str(notice) for notice in notices if notice.code == self.status]
            for target in reported_targets(self.model, wanted):
                if limits := self._limits_alone(target, level):
                    blocks.append(Table(limits.header(), [limits.row(unit)]))
        else:
            targets = reported_targets(self.model, wanted)
            estimates = [self.estimate(target, method, level) for target in targets]
            units = [unit * self.model.is_dose(target) for target in targets]
            rows = [each.row(its_unit) for each, its_unit in zip(estimates, units, strict=True)]
            blocks += [Table(estimates[0].header(), rows), self._curve_line()]
            notices += [
                n
                for each in estimates
                for n in each.warnings
                if each.trusted or n.code == "extrapolated"
            ]
        if len(controls := self.controls):
            blocks.append(self._controls_line(controls))
        cautions = [notice for notice in notices if notice.code != self.status]
        return [Section("What we know", [*blocks, *cautions])]

    def _summary(self) -> str:
        doses = plural(np.unique(self.data.dose).size, "dose")
        subjects = self.model.family.size_in_words(self.data.n)
        return f"Model: {self.model}" + (f"; {subjects} at {doses}." if len(self.data) else ".")

    def _curve_line(self) -> str:
        if self.model.family.has_scale:
            spread = number(math.sqrt((self.pearson or 0) / self.df)) if self.df else "unknown"
            line = f"Residual standard deviation {spread} on {self.df} df"
            if self.p_value is not None:
                line += f"; lack of fit against the replicates, p = {self.p_value:.2g}"
            return f"{line}."
        line = f"α {number(self.alpha or 0, 6)}, β {number(self.beta or 0, 6)}"
        if self.model.background == "estimate":
            line += f", background {percent(self.background, 1)}"
        if self.p_value is not None:
            line += f"; lack of fit X² {number(self.pearson or 0)} on {self.df} df"
            line += f", p = {self.p_value:.2g}"
        if self.model.curve.measures_from_zero and self.model.has_effective_doses:
            change = "lowers" if (self.beta or 0) < 0 else "raises"
            line += f". EDp is the dose that {change} the count by p% from that at dose 0"
        return f"{line}."

    def _controls_line(self, controls: Data) -> str:
        use = (
            "used for the background" if self.model.background == "estimate" else "not in the curve"
        )
        tally = self.model.family.result_in_words(controls.n, controls.response)
        return f"Controls at dose 0: {tally} (kept; {use})."

    def to_dict(
        self, wanted: Sequence[Target] = (), method: str = "fieller", level: float = 0.95
    ) -> dict[str, Any]:
        method, level = one_of(method, METHODS, "interval method"), checked_level(level)
        percents = [50.0] * self.model.has_effective_doses + [
            t.percent for t in wanted if t.percent
        ]
        unknown = Estimate("", math.nan, math.nan, math.nan, method, level)
        estimates = {
            f"{p:.10g}": self.ed(p, method, level)
            if self.inference
            else self._limits_alone(Target.ed(p), level) or unknown
            for p in sorted(percents)
        }
        notices = dict.fromkeys(
            [*self.warnings, *(n for e in estimates.values() for n in e.warnings)]
        )
        names = "status", "alpha", "beta", "cov", "pearson", "df", "p_value", "heterogeneity"
        controls = self.controls
        return {
            **strict_json(
                {name: getattr(self, name) for name in (*names, "background", "bracket")}
            ),
            "ed": {key: estimate.to_dict() for key, estimate in estimates.items()},
            "parameters": {
                target.name: self.estimate(target, method, level).to_dict()
                for target in reported_targets(self.model, wanted)
                if target.percent is None and self.inference
            },
            "subjects": self.data.subjects,
            "controls": {"n": controls.subjects, "response": float(controls.response.sum())},
            "model": self.model.to_dict(),
            "warnings": [vars(notice) for notice in notices],
        }


@ignoring_float_errors
def fit_data(model: Model, data: Data, analysis: Analysis) -> Fit:
    if not model.family.can_be_fitted:
        raise StagewiseError(
            "A model given by Ψ alone can design from a guess, but cannot be fitted. "
            "Give its response probability P(c) as `probability`."
        )
    model = model.scaled_for(data.dose)
    data.check(model)
    pooled, controls = Observations.of(model, data), data.take(~model.is_informative(data.dose))
    background, rate, oriented = None, model.background, _oriented(model, data)
    if rate == "estimate":
        assert isinstance(model.curve, BinaryCurve)
        curve = WithBackground(model.curve, 0.0, oriented.sign < 0)
        affected = float(curve.affected(controls.n, controls.response).sum())
        background = Background(curve, controls.subjects, affected)
        rate = background.estimate(pooled)
    known = oriented.with_background(rate)
    found = fit_glm(known.curve, pooled)
    status, notices = Status(found.status[0]), tuple(diagnostics.control_notices(oriented, data))
    if status != Status.OK:
        gap = no_estimate.bracket(known, data) if status == Status.SEPARATED else None
        reasons = no_estimate.explain(status, known, data)
        return Fit(model, data, status.label, (*reasons, *notices), rate, gap)

    theta = found.theta
    information = pooled.information(known.curve, theta)
    rows = pooled if model.family.has_scale else replicate_rows(known, data)
    goodness = GoodnessOfFit.of(known.curve, rows, theta)
    if background and rate:
        information = background.information(pooled, known.curve.position(theta, pooled.x), rate)
        # The controls are one more group, and the background one more parameter.
        goodness.pearson += (background.y - background.n * rate) ** 2 / (
            background.n * rate * (1 - rate) or 1
        )
        goodness.df -= not background.n
    dispersion, df = goodness.dispersion(known.curve, analysis.heterogeneity)
    inference = Inference(known, pooled, theta, information, dispersion, df, background)
    factor = 1.0 if model.family.has_scale else float(dispersion[0])
    test = PureErrorTest.of(pooled, goodness.pearson[0]) if model.family.has_scale else None
    testable = goodness.grouped[0] and goodness.df[0] > 0
    return Fit(
        model,
        data,
        status.label,
        (*diagnostics.fit_notices(model, data, inference, goodness), *notices),
        background=rate,
        alpha=float(theta[0, 0]),
        beta=float(theta[1, 0]),
        cov=frozen(inference.matrix[..., 0] / factor),
        pearson=float(goodness.pearson[0]),
        df=int(goodness.df[0]),
        p_value=float(goodness.p_value[0]) if testable else test.p_value if test else None,
        heterogeneity=factor,
        inference=inference,
    )


def _oriented(model: Model, data: Data) -> Model:
    """The model, with the direction that the data show if its background needs one."""
    return model.sloping(trend(data.dose, data.n, data.response)) if model.background else model
