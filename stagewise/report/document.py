"""A study's report: one HTML file that needs nothing else."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from stagewise.data import Data
from stagewise.display import Table, exact, labelled, number, percent, plural
from stagewise.fitting.groups.fits import GroupFits
from stagewise.planning.goal import goal_targets
from stagewise.planning.plan import Plan
from stagewise.report import plots
from stagewise.report.methods import methods_paragraph
from stagewise.store.records import rows_of, when
from stagewise.store.schema import timestamp
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study
from stagewise.version import __version__

TEMPLATES = Path(__file__).parent / "templates"


def column_names(state: Snapshot) -> list[str]:
    words = state.settings.model.family.words
    return [labelled("dose", state.settings.unit), words.n, words.response]


def results_table(state: Snapshot, data: Data, most: int) -> Table:
    table = data.table(most)
    return replace(table, header=[*table.header[:-3], *column_names(state)])


def planned_and_run(state: Snapshot, plan: Plan, run: Data) -> Table:
    planned = {(group, dose): n * plan.protocol.exposure for group, dose, n in plan.rows}
    done: Counter[Any] = Counter()
    for dose, n, _, group in rows_of(run):
        done[group, dose] += n  # type: ignore[assignment]
    keys = sorted(planned | done)
    rows = [[exact(k[1]), number(planned.get(k, 0), 9), number(done[k], 9)] for k in keys]
    names = column_names(state)
    table = Table([names[0], f"{names[1]} planned", "run"], rows, ">>>")
    return table.led_by("group", [key[0] for key in keys]) if state.groups else table


def main_target(state: Snapshot) -> str:
    return goal_targets(state.settings.model, state.planner.criterion)[0].name


def has_ratios(state: Snapshot) -> bool:
    fit, target = state.fit, goal_targets(state.settings.model, state.planner.criterion)[0]
    return isinstance(fit, GroupFits) and len(fit.alone) > 1 and fit.model.is_dose(target)


def environment(*folders: Path) -> Environment:
    """Templates that escape everything, but for HTML that was itself built with escaping."""
    templates = Environment(
        loader=FileSystemLoader([*folders, TEMPLATES]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "html": lambda part: Markup(part.html()),
        "body": lambda section: Markup(section.body_html()),
        "exact": exact,
        "percent": percent,
        "plural": plural,
        "when": when,
    }
    templates.globals |= {
        "plots": plots,
        "main_target": main_target,
        "has_ratios": has_ratios,
        "column_names": column_names,
        "results_table": results_table,
        "planned_and_run": planned_and_run,
    }
    return templates


def report_html(study: Study) -> str:
    """One HTML file with the data, estimates, warnings, plots, plans, corrections and methods.

    Args:
        study: From a `Store`.

    >>> "<h1>budworm</h1>" in sw.report_html(study)
    True
    """
    state = study.snapshot()
    template = environment().get_template("report.html")
    return template.render(
        state=state, methods=methods_paragraph(state), now=timestamp(), version=__version__
    )
