"""A study's report: one HTML file that needs nothing else."""

import re
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from stagewise.display import Section, Table, exact, percent, plural
from stagewise.errors import Notice
from stagewise.report import plots, tables
from stagewise.report.methods import methods_paragraph, sources_of
from stagewise.report.overview import Overview
from stagewise.store.records import when
from stagewise.store.schema import timestamp
from stagewise.store.study import Study
from stagewise.version import __version__

TEMPLATES = Path(__file__).parent / "templates"
_ASIDE = re.compile(r" (\([^<>()]+\))</td>")
"""An interval in brackets stands back from its estimate."""


def framed(table: Table, name: str = "Table") -> Markup:
    """A table that scrolls by itself on a narrow screen, also by keyboard."""
    frame = Markup('<div class="scroll" tabindex="0" role="group" aria-label="{}">{}</div>')
    return frame.format(name, Markup(_ASIDE.sub(r" <small>\1</small></td>", table.html())))


def paragraph(text: str | Notice) -> Markup:
    return Markup(Section("", [text]).body_html())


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
        "table": framed,
        "paragraph": paragraph,
        "worded": str,
        "exact": exact,
        "percent": percent,
        "plural": plural,
        "when": when,
    }
    templates.tests["table"] = lambda block: isinstance(block, Table)
    templates.globals |= {"plots": plots, "tables": tables}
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
        state=state,
        view=Overview.of(state),
        methods=(methods := methods_paragraph(state)),
        sources=sources_of(methods),
        now=timestamp(),
        version=__version__,
    )
