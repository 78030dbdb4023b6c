"""Plots of fits, plans, studies and simulations. Each is a matplotlib figure, with `.svg()`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stagewise.arrays import Array, ignoring_float_errors
from stagewise.display import labelled
from stagewise.fitting.estimate import Estimate
from stagewise.fitting.fit import Fit, fit_data
from stagewise.fitting.observations import Observations
from stagewise.fitting.variation.words import factor
from stagewise.models import Model, Target
from stagewise.planning.goal import Goal, goal_targets
from stagewise.planning.plan import Plan
from stagewise.report.figure import ACCENT, GOOD, INK, MAIN, Plot, add_legend, log_ticks, new_plot
from stagewise.simulation.compare import Comparison
from stagewise.simulation.result import Simulation
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study

__all__ = ["curve", "errors", "precision", "sensitivity", "shifts"]

_MOST_POINTS = 300
_MOST_REFITS = 20


def _dose_axis(axes: Axes, model: Model, doses: Array) -> Array:
    """Fit the axis to some doses, and return a fine grid across it."""
    x = model.to_x(doses[np.isfinite(model.to_x(doses))])
    low, high = (x.min(), x.max()) if x.size else (0.0, 1.0)
    margin = (high - low) / 30 or abs(high) / 10 or 1
    ends = model.to_dose(np.array([low - margin, high + margin]))
    if model.is_log:
        axes.set_xscale("log")
        log_ticks(axes.xaxis, *ends)
    axes.set_xlim(*ends)
    return model.to_dose(np.linspace(low, high, 300))


@ignoring_float_errors
def curve(fit: Fit, plan: Plan | None = None, unit: str = "") -> Plot:
    """The results, and the fitted curve with its 95% band.

    Args:
        fit: From `fit`.
        plan: If given, its doses are marked.
        unit: Of dose, for the axis.

    >>> sw.plots.curve(fit, plan, "µg").savefig("curve.svg")
    """
    model, unit = fit.model, unit or (plan.unit if plan else "")
    plot, axes = new_plot(
        "The results and the fitted curve", labelled("Dose", unit), model.family.words.axis
    )
    planned = plan.doses[np.isfinite(model.to_x(plan.doses))] if plan else np.empty(0)
    origin = [0.0] * (not model.curve.takes_scale)
    grid = _dose_axis(axes, model, np.r_[origin, fit.data.dose, planned])
    top = _draw_results(axes, fit)
    if fit.inference:
        axes.fill_between(grid, *fit.band(grid), color=MAIN, alpha=0.15, lw=0, label="95% band")
        fitted = fit.predict(grid)
        axes.plot(grid, fitted, color=MAIN, lw=2, label="fitted curve")
        top = max(top, min(float(fitted.max()), 3 * top))
    if planned.size:
        across = axes.get_xaxis_transform()
        axes.vlines(planned, 0, 1, ACCENT, "dashed", label="next doses", lw=1.3, transform=across)
    if model.family.has_ceiling:
        axes.set_ylim(-0.04, 1.04)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        axes.set_ylim(min(fit.data.response.min(initial=0), 0) - top / 25, 1.15 * top or 1)
    add_legend(plot)
    return plot


def _draw_results(axes: Axes, fit: Fit) -> float:
    """One dot a dose, sized by its subjects; for rates, one a measurement. Returns the highest."""
    pooled = Observations.of(fit.model, fit.data).binned(_MOST_POINTS)
    used = pooled.n[:, 0] > 0
    doses, n, means = fit.model.to_dose(pooled.x[used, 0]), pooled.n[used, 0], pooled.rate[used, 0]
    if fit.model.family.has_scale and len(fit.data) <= _MOST_POINTS:
        doses, n, means = fit.data.dose, fit.data.n, fit.data.response
    if n.any():
        sizes = 12 + (60 if np.ptp(n) else 22) * n / n.max()
        axes.scatter(
            doses, means, sizes, INK, edgecolors="white", lw=0.6, zorder=3, label="results"
        )
    return float(means.max(initial=0))


@ignoring_float_errors
def sensitivity(plan: Plan) -> Plot:
    """What a subject is worth at each dose. The design is optimal if this is nowhere above 1.

    Args:
        plan: From `plan`.

    >>> sw.plots.sensitivity(plan).savefig("proof.svg")
    """
    design, model = plan.design, plan.model
    plot, axes = new_plot(
        "The sensitivity curve", labelled("Dose", plan.unit), "Worth of one subject"
    )
    x, at = model.to_x(design.doses), design.at
    reach = 1.5 * model.curve.width / abs(at.beta)
    around = np.array([x[0] - reach, x[-1] + reach])
    ends = np.where(np.isfinite(plan.dose_range), plan.dose_range, model.to_dose(around))
    across = _dose_axis(
        axes, model, np.maximum(ends, -np.inf if model.is_log else model.least_dose)
    )
    # A steep curve's peaks would slip between evenly spaced doses.
    near = model.to_dose(x[:, None] + np.linspace(-reach, reach, 101)).ravel()
    grid = np.unique(np.clip(np.r_[across, near], across[0], across[-1]))
    axes.axhline(1, color=GOOD, lw=1, ls="dashed", label="the most it may be")
    axes.plot(grid, design.sensitivity(grid), color=MAIN, lw=2, label="sensitivity")
    touching = design.sensitivity(design.doses)
    axes.scatter(design.doses, touching, 45, ACCENT, zorder=3, label="optimal doses")
    axes.set_ylim(0, 1.1)
    add_legend(plot)
    return plot


@ignoring_float_errors
def precision(study: Study | Snapshot) -> Plot:
    """The target's 95% interval after each stage, beside the goal and the next stage's forecast.

    Args:
        study: From a `Store`.

    >>> sw.plots.precision(study).savefig("precision.svg")
    """
    state = study.snapshot() if isinstance(study, Study) else study
    settings = state.settings
    target = goal_targets(settings.model, settings.planner.criterion)[0]
    is_dose = settings.model.is_dose(target)
    plot, axes = new_plot(
        "The interval after each stage",
        "Subjects so far",
        labelled(target.name, settings.unit * is_dose),
        height=3.2,
    )
    past = _estimates_by_stage(state, target)
    bars = [(past, MAIN, "95% interval")]
    if record := state.current_plan:
        total = state.data.subjects + record.plan.n * record.plan.protocol.exposure
        expected = (each for each in record.plan.forecast if each.name == target.name)
        bars += [({total: each}, ACCENT, "expected next") for each in expected]
    goal = _goal_band(settings.goal, past[max(past)]) if past else []
    shown = [e for estimates, _, _ in bars for e in estimates.values()]
    ends = _value_axis(axes, shown, goal, settings.model.is_log and is_dose)
    for estimates, colour, label in bars:
        _draw_intervals(axes, estimates, ends, colour, label)
    if goal:
        axes.axhspan(goal[0], goal[1], color=GOOD, alpha=0.15, lw=0, label="as narrow as the goal")
    axes.set_xlim(0, 1.08 * max([state.data.subjects, 1, *bars[-1][0]]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    return plot


@ignoring_float_errors
def shifts(fit: Fit, unit: str = "") -> Plot:
    """How far each stage's own results lie from the fitted curve, so that an odd day stands out.

    Args:
        fit: Of results with stage numbers.
        unit: Of dose, for the axis.

    >>> sw.plots.shifts(sw.fit(model, data + data, variation="estimate")).savefig("days.svg")
    """
    found, per_unit = fit.stage_shifts(), factor(fit.model, 1)
    label = "Dose needed, over the usual" if per_unit else labelled("Extra dose needed", unit)
    plot, axes = new_plot("Each stage's own shift", "Stage", label, height=3.2)

    def shown(values: Array) -> Array:
        return np.exp(np.clip(values * np.log(per_unit), -200, 200)) if per_unit else values

    limits = shown(found.values + np.array([[-1.96], [1.96]]) * found.errors)
    axes.vlines(found.stages, limits[0], limits[1], MAIN, lw=2.5, label="95% interval")
    axes.scatter(found.stages, shown(found.values), 36, MAIN, edgecolors="white", zorder=3)
    axes.axhline(float(shown(np.zeros(()))), color=INK, lw=0.8)
    if fit.variation and fit.variation.stage:
        usual = shown(np.array([-1.96, 1.96]) * fit.variation.stage)
        axes.axhspan(*usual, color=GOOD, alpha=0.15, lw=0, label="19 days in 20")
    if per_unit:
        axes.set_yscale("log")
        log_ticks(axes.yaxis, *axes.get_ylim())
    axes.set_xlim(found.stages[0] - 0.6, found.stages[-1] + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(plot)
    return plot


def _estimates_by_stage(state: Snapshot, target: Target) -> dict[float, Estimate]:
    stages, settings, found = state.counted_stages, state.settings, {}
    for index in np.unique(np.linspace(0, len(stages) - 1, min(len(stages), _MOST_REFITS)).round()):
        data = state.data.take(state.data.stage <= stages[int(index)].number)
        fit = fit_data(settings.model, data, settings.analysis)
        if fit.inference and (estimate := fit.estimate(target)).trusted:
            found[data.subjects] = estimate
    return found


def _goal_band(goal: Goal, latest: Estimate) -> list[float]:
    """An interval as narrow as the goal, placed about the estimate as the latest one is."""
    below = (latest.value - latest.lower) / (latest.upper - latest.lower)
    if goal.ratio and latest.lower * latest.upper > 0:
        below = np.log(latest.value / latest.lower) / np.log(latest.upper / latest.lower)
    below = below if 0 < below < 1 else 0.5
    if goal.ratio:
        return sorted(latest.value * goal.ratio ** np.array([-below, 1 - below]))
    return list(latest.value + goal.width * np.array([-below, 1 - below])) if goal.width else []


def _value_axis(
    axes: Axes, estimates: list[Estimate], goal: list[float], is_log: bool
) -> tuple[float, float]:
    """Wide enough for the latest intervals, without letting a wild early one flatten them."""
    limits = [[e.value, e.lower, e.upper] for e in estimates] or [[1.0, 0.5, 2.0]]
    values, goals = (np.log(part) if is_log else np.array(part) for part in (limits, goal))
    last, every = (np.r_[part.ravel(), goals] for part in (values[-2:], values))
    last, every = last[np.isfinite(last)], every[np.isfinite(every)]
    span = np.ptp(last) or abs(last[0]) or 1
    low, high = max(every.min(), last.min() - span), min(every.max(), last.max() + span)
    ends = np.array([low - span / 8, high + span / 8])
    if is_log:
        ends = np.exp(np.clip(ends, -200, 200))
        axes.set_yscale("log")
        log_ticks(axes.yaxis, *ends)
    axes.set_ylim(*ends)
    return ends[0], ends[1]


def _draw_intervals(
    axes: Axes, estimates: dict[float, Estimate], ends: tuple[float, float], colour: str, label: str
) -> None:
    if not estimates:
        return
    subjects = np.array(list(estimates))
    value, lower, upper = np.array([[e.value, e.lower, e.upper] for e in estimates.values()]).T
    axes.vlines(subjects, np.clip(lower, *ends), np.clip(upper, *ends), colour, lw=2.5, label=label)
    axes.scatter(subjects, value, 36, colour, edgecolors="white", zorder=3)
    for end, beyond, arrow in ((ends[0], lower < ends[0], "v"), (ends[1], upper > ends[1], "^")):
        axes.plot(subjects[beyond], [end] * beyond.sum(), arrow, color=colour, clip_on=False)


@ignoring_float_errors
def errors(result: Simulation | Comparison, target: str | None = None) -> Plot:
    """How the simulated estimates fall about the truth, with one outline for each policy.

    Args:
        result: From `simulate` or `compare`.
        target: Such as "ED90" or "slope"; by default, the criterion's first.

    >>> sw.plots.errors(result).savefig("errors.svg")
    """
    results = result.results if isinstance(result, Comparison) else {"": result}
    first = next(iter(results.values()))
    named = first.target(target)
    scale = f"{first.model.scale} dose" * (first.model.is_log and first.model.is_dose(named))
    plot, axes = new_plot(
        "The errors of the simulated estimates",
        labelled(f"Error in {named.name}", scale) + "; the end bars hold all beyond",
        "Trials",
    )
    missed = {name: np.nan_to_num(each.errors(target)) for name, each in results.items()}
    reach = float(np.quantile(np.abs(np.concatenate(list(missed.values()))), 0.98)) or 1.0
    for name, values in missed.items():
        counts, edges = np.histogram(np.clip(values, -reach, reach), 41, (-reach, reach))
        axes.stairs(counts / values.size, edges, lw=1.8, label=name)
    axes.axvline(0, color=INK, lw=0.8)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    add_legend(plot)
    return plot
