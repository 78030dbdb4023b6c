"""`fit` and `plan`: one file in, an answer out, and nothing stored."""

from dataclasses import replace
from typing import Annotated

from typer import Option

import stagewise as sw
from stagewise.cli import options as o
from stagewise.cli import output
from stagewise.errors import StagewiseError


def fit(
    file: o.File,
    *,
    ed: Annotated[
        list[float] | None, Option(help="An effective dose to report, in percent; repeatable.")
    ] = None,
    target: Annotated[
        list[str] | None,
        Option(help='Another quantity, such as IC50 or "50% of control"; repeatable.'),
    ] = None,
    interval: Annotated[str, Option(help="fieller, delta or profile.")] = "fieller",
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    unit: o.Unit = None,
    as_json: o.AsJson = False,
    analysis: o.AnalysisFlags,
    model_options: o.ModelFlags,
    grouping: o.GroupFlags,
    file_options: o.FileFlags,
) -> None:
    """Fit a curve to a file of results."""
    from stagewise.models import Target

    model = model_options.build()
    wanted = [Target.ed(percent) for percent in ed or [90.0] * (model.family.has_ceiling)]
    wanted += map(Target.named, target or ())
    data = file_options.read(file, model).in_unit(unit or "")
    fitted = grouping.fit(model, data, analysis)
    if as_json:
        output.show_json({**fitted.to_dict(wanted, interval, level), "read": data.notes})
    else:
        output.show(
            [output.how_read(data), *fitted.sections(wanted, unit or data.unit, interval, level)]
        )


def plan(
    file: o.OptionalFile = None,
    *,
    n: Annotated[int, Option("--n", "-n", help="The subjects in the next stage.")],
    dose_range: o.Range = None,
    criterion: o.Criterion = None,
    unit: o.Unit = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
    analysis: o.AnalysisFlags,
    model_options: o.ModelFlags,
    guess_options: o.GuessFlags,
    protocol: o.ProtocolFlags,
    grouping: o.GroupFlags,
    file_options: o.FileFlags,
) -> None:
    """Plan a stage from a file of results, from a guess, or from nothing."""
    output.check_destination(sheet)
    model = model_options.build()
    data = file_options.read(file, model, may_be_design=guess_options.given) if file else None
    data = data and data.in_unit(unit or "")
    model = model.scaled_for(data.dose if data else protocol.values().get("levels") or dose_range)
    guess = guess_options.build(model)
    if guess and (grouping.values() or (data and data.groups)):
        raise StagewiseError(
            "Groups are not planned from a guess. Give each its own range instead."
        )
    fitted = None
    if (data and not guess) or grouping.values():
        fitted = grouping.fit(model, data or sw.Data(), analysis)
    if own := grouping.values().get("ranges"):
        own = dict.fromkeys(fitted if fitted and dose_range else (), dose_range) | own
    planned = sw.plan(
        guess or fitted or model,
        n,
        own or dose_range,
        criterion or "D",
        previous=data if guess else None,
        variation=analysis.values().get("variation"),
        **protocol.values(),
    )
    planned = replace(planned, unit=unit or (data.unit if data else ""))
    output.show_plan(planned, output.write_sheet(sheet, planned), as_json, data)
