"""A study's report: one HTML file that needs nothing else."""

from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from stagewise.data import Data
from stagewise.display import Table, exact, labelled, number, percent, plural
from stagewise.planning.plan import Plan
from stagewise.report import plots
from stagewise.report.methods import methods_paragraph
from stagewise.store.records import when
from stagewise.store.schema import timestamp
from stagewise.store.snapshot import Snapshot
from stagewise.store.study import Study
from stagewise.version import __version__

TEMPLATES = Path(__file__).parent / "templates"


def column_names(state: Snapshot) -> list[str]:
    words = state.settings.model.family.words
    return [labelled("dose", state.settings.unit), words.n, words.response]


def results_table(state: Snapshot, data: Data, most: int) -> Table:
    return Table(column_names(state), data.table(most).rows, ">>>")


def planned_and_run(state: Snapshot, plan: Plan, run: Data) -> Table:
    planned = dict(zip(plan.doses.tolist(), plan.counts * plan.protocol.exposure, strict=True))
    doses, which = np.unique(run.dose, return_inverse=True)
    done = dict(zip(doses.tolist(), np.bincount(which, run.n), strict=True))
    rows = [
        [exact(dose), number(planned.get(dose, 0), 9), number(done.get(dose, 0), 9)]
        for dose in sorted(planned | done)
    ]
    dose, subjects, _ = column_names(state)
    return Table([dose, f"{subjects} planned", "run"], rows, ">>>")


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
