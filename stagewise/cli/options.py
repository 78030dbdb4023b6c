"""Options that several commands take, and the objects that they stand for."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import stagewise as sw
from stagewise import parsing
from stagewise.errors import StagewiseError

if TYPE_CHECKING:
    from stagewise import Data, Goal, Guess, Model, Store

Pair = tuple[float, float]
Name = Annotated[str, Argument(metavar="NAME", help="The study's name.")]
_FILE_HELP = "CSV, TSV, text, xlsx, xls or ods; - for standard input."
File = Annotated[str, Argument(metavar="FILE", help=_FILE_HELP)]
OptionalFile = Annotated[str | None, Argument(metavar="[FILE]", help=_FILE_HELP)]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Db = Annotated[
    str, Option("--db", envvar="STAGEWISE_DB", help="The store: a file or a database URL.")
]
DEFAULT_DB = "stagewise.db"
Range = Annotated[
    Pair | None, Option("--range", metavar="LO HI", help="The lowest and highest dose you can run.")
]
Criterion = Annotated[
    str | None, Option(help="What to make precise: D (the whole curve), ED50, LD90, Km, slope, …")
]
Unit = Annotated[str | None, Option(help="The unit of dose, such as mg/L.")]
Sheet = Annotated[Path | None, Option(metavar="OUT.csv", help="Also write a bench sheet.")]
Heterogeneity = Annotated[
    str | None, Option(help="Widen intervals for extra scatter: auto (the default), on or off.")
]
Who = Annotated[str | None, Option(help="Who signs this; by default, the login name.")]


def under(panel: str, summary: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=summary, rich_help_panel=panel, **more)


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def existing_store(db: str) -> "Store":
    return sw.Store(db, create=False)


@dataclass
class ModelOptions:
    model: Annotated[
        str | None,
        under(
            "Model",
            "logit (the default), probit, cloglog, laplace, double-reciprocal, skewed-logit, "
            "poisson or michaelis-menten.",
        ),
    ] = None
    scale: Annotated[
        str | None, under("Model", "linear (the default), log10, ln, or auto to go by the doses.")
    ] = None
    direction: Annotated[str | None, under("Model", "rising or falling, with dose.")] = None
    background: Annotated[
        str | None, under("Model", 'The share that responds at any dose, or "estimate".')
    ] = None
    shape: Annotated[float | None, under("Model", "The skewed logit's exponent.")] = None
    probability: Annotated[str | None, under("Model", "Your own P(c), as a formula.")] = None
    psi: Annotated[str | None, under("Model", "Your own Ψ(c): designs, but cannot fit.")] = None

    def build(self, base: "Model | None" = None) -> "Model":
        """The model that was asked for; what was left out is as in `base`."""
        changes = given(**vars(self))
        if self.background is not None:
            changes["background"] = parsing.typed_background(self.background)
        name = changes.pop("model", None)
        if base is None:
            return sw.Model(name or "logit", **changes)
        if self.probability or self.psi or name not in (None, base.name):
            changes = {"name": name or "logit", "shape": None, "probability": None, **changes}
        return replace(base, **changes)


@dataclass
class FileOptions:
    dose_column: Annotated[str | None, under("File", "The doses, by name or number.")] = None
    n_column: Annotated[str | None, under("File", "The subjects, or the exposure.")] = None
    response_column: Annotated[
        list[str] | None, under("File", "The responses; repeat it for replicates.")
    ] = None
    alive_column: Annotated[str | None, under("File", "Those that did not respond.")] = None
    frequency_column: Annotated[
        str | None, under("File", "How many subjects a row stands for.")
    ] = None
    subjects: Annotated[float | None, under("File", "The subjects in every row.")] = None
    shares: Annotated[
        str | None, under("File", "Responses are given as: percent or proportion.")
    ] = None
    dose_unit: Annotated[str | None, under("File", "The unit that the file's doses are in.")] = None
    where: Annotated[
        list[str] | None, under("File", "Read only these rows.", metavar="COLUMN=VALUE")
    ] = None
    pool: Annotated[bool, under("File", "Read all groups as one experiment.", "--pool")] = False
    worksheet: Annotated[str | None, under("File", "The workbook's sheet to read.")] = None
    decimal: Annotated[str | None, under("File", "The decimal mark: point or comma.")] = None
    encoding: Annotated[str | None, under("File", "Such as cp1252 or shift_jis.")] = None

    def read(self, file: str, model: "Model", *, may_be_design: bool = False) -> "Data":
        from stagewise.tables.reader import read, read_design

        return (read_design if may_be_design else read)(file, model, **self.options())

    def options(self) -> Any:
        return {**vars(self), "where": parsing.typed_conditions(self.where or ())}


@dataclass
class ProtocolOptions:
    levels: Annotated[str | None, under("Protocol", "The only doses allowed: 1,2,4,8.")] = None
    dilution: Annotated[
        tuple[float, float, int] | None,
        under("Protocol", "Levels from a dilution series.", metavar="TOP FACTOR COUNT"),
    ] = None
    step: Annotated[float | None, under("Protocol", "Doses are multiples of this.")] = None
    block: Annotated[int | None, under("Protocol", "Counts are multiples of this.")] = None
    max_per_dose: Annotated[int | None, under("Protocol", "The most subjects at a dose.")] = None
    require: Annotated[
        list[str] | None, under("Protocol", "At least N subjects at a dose.", metavar="DOSE=N")
    ] = None
    controls: Annotated[int | None, under("Protocol", "Subjects at dose 0.")] = None
    min_doses: Annotated[int | None, under("Protocol", "At least this many doses.")] = None
    exposure: Annotated[float | None, under("Protocol", "For counts: each subject's.")] = None

    def rules(self) -> dict[str, Any]:
        rules = given(**vars(self))
        if self.levels is not None and self.dilution:
            raise StagewiseError("Give the doses with --levels or with --dilution, not both.")
        if self.levels is not None:
            rules["levels"] = parsing.typed_numbers(self.levels, "the levels")
        if self.dilution:
            rules["levels"] = sw.dilution_series(*rules.pop("dilution"))
        if self.require:
            rules["require"] = parsing.typed_requirements(" ".join(self.require))
        return rules


@dataclass
class GuessOptions:
    guess: Annotated[
        Pair | None, under("Guess", "Use these instead of a fit.", metavar="ALPHA BETA")
    ] = None
    guess_ed50: Annotated[float | None, under("Guess", "A guessed ED50.")] = None
    guess_ed90: Annotated[float | None, under("Guess", "A guessed ED90, with ED50.")] = None
    guess_km: Annotated[float | None, under("Guess", "A guessed Km.")] = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def build(self, model: "Model") -> "Guess | None":
        return values_for(
            model, self.guess, ed50=self.guess_ed50, ed90=self.guess_ed90, km=self.guess_km
        )


def values_for(model: "Model", pair: Pair | None, **doses: float | None) -> "Guess | None":
    """α and β, given as themselves or in the lab's terms."""
    if not (terms := given(**doses)):
        return sw.Guess(model, *pair) if pair else None
    if pair:
        raise StagewiseError("Give α and β, or the doses that stand for them, not both.")
    return sw.Guess.from_doses(model, **terms)


@dataclass
class GoalOptions:
    goal_ratio: Annotated[
        float | None, under("Goal", "Done when the target's upper limit over its lower is this.")
    ] = None
    goal_width: Annotated[
        float | None, under("Goal", "Done when the target's interval is this wide.")
    ] = None
    budget: Annotated[int | None, under("Goal", "The most subjects in the whole study.")] = None

    def build(self, base: "Goal | None" = None) -> "Goal":
        changes = given(budget=self.budget)
        if given(ratio=self.goal_ratio, width=self.goal_width):
            changes |= {"ratio": self.goal_ratio, "width": self.goal_width}
        return replace(base or sw.Goal(), **changes)
