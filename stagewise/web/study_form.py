"""A study's settings in the lab's own words, to and from the page's form."""

from dataclasses import asdict
from typing import Any

from stagewise import parsing
from stagewise.display import exact
from stagewise.errors import StagewiseError
from stagewise.models import Guess, Model
from stagewise.models.model import CUSTOM, model_names
from stagewise.planning.goal import Goal
from stagewise.planning.protocol import Protocol, dilution_series
from stagewise.store.settings import Settings
from stagewise.web.forms import Fields

AIMS = {
    "D": "The whole curve",
    "ED50": "The dose for half the response (ED50, LC50, Km)",
    "ED90": "The dose for 90% of the response (ED90)",
    "ED10": "The dose for 10% of the response (ED10)",
}
_MEASURED = {"count": "poisson", "rate": "michaelis-menten"}
_NUMERIC_RULES = {
    "step": "The step",
    "block": "The group size",
    "max_per_dose": "The most at one dose",
    "controls": "The number of controls",
    "min_doses": "The fewest doses",
    "exposure": "The exposure",
}


def binary_curves() -> list[str]:
    return [name for name in model_names() if Model(name).family.has_ceiling]


def blank() -> Fields:
    return Fields.of(kind="binary", aim="D", curve="logit", heterogeneity="auto")


def settings_from(form: Fields) -> dict[str, Any]:
    """The arguments of `Store.create` and `Study.set`."""
    low, high = form.number("low", "The lowest dose"), form.number("high", "The highest dose")
    if low is None or high is None:
        raise StagewiseError("Give the lowest and the highest dose that you can run.")
    criterion = form.text("other_aim" if form.text("aim") == "other" else "aim")
    goal: dict[str, Any] = {name: form.number(name, f"The {name}") for name in asdict(Goal())}
    return {
        "model": _model(form),
        "dose_range": (low, high),
        "criterion": criterion,
        "unit": form.text("unit"),
        "heterogeneity": form.text("heterogeneity") or "auto",
        "goal": Goal(**goal),
        **rules_from(form),
    }


def _model(form: Fields) -> Model:
    scale, direction = form.text("scale") or "auto", form.text("direction") or None
    if name := _MEASURED.get(form.text("kind")):
        return Model(name, scale, direction=direction)
    name = form.text("curve") or "logit"
    if name == CUSTOM and not form.text("probability"):
        raise StagewiseError("Give your own curve's formula, such as 1/(1 + exp(-c)).")
    background: Any = parsing.typed_background(form.text("background") or "0")
    return Model(
        name,
        scale,
        shape=form.number("shape", "The shape") if name == "skewed-logit" else None,
        background=background,
        direction=direction,
        probability=form.text("probability") if name == CUSTOM else None,
    )


def rules_from(form: Fields) -> dict[str, Any]:
    """Every rule of the protocol; None where its field is empty."""
    levels = parsing.typed_numbers(form.text("levels"), "the allowed doses")
    series: list[Any] = [
        form.number(f"dilution_{part}", f"The dilution series' {part}")
        for part in ("top", "factor", "count")
    ]
    if any(part is not None for part in series):
        if levels or None in series:
            raise StagewiseError("Give either the allowed doses, or all three parts of a series.")
        levels = dilution_series(*series)
    return {
        "levels": levels or None,
        "require": parsing.typed_requirements(form.text("require")) or None,
        **{name: form.number(name, what) for name, what in _NUMERIC_RULES.items()},
    }


def guess_from(form: Fields, model: Model) -> Guess | None:
    ed50, ed90 = (form.number(name, f"The guessed {name.upper()}") for name in ("ed50", "ed90"))
    return None if ed50 is ed90 is None else Guess.from_doses(model, ed50=ed50, ed90=ed90)


def protocol_fields(protocol: Protocol) -> dict[str, str]:
    rules = protocol.to_dict()
    return {
        "levels": ", ".join(map(exact, protocol.levels or ())),
        "require": ", ".join(f"{exact(dose)}={count}" for dose, count in protocol.require),
        **{name: exact(rules[name]) for name in _NUMERIC_RULES if name in rules},
    }


def fields_for(settings: Settings) -> Fields:
    model, is_usual = settings.model, settings.criterion in AIMS
    return Fields.of(
        kind=model.kind,
        low=exact(settings.dose_range[0]),
        high=exact(settings.dose_range[1]),
        unit=settings.unit,
        aim=settings.criterion if is_usual else "other",
        other_aim=None if is_usual else settings.criterion,
        curve=model.name,
        scale=model.scale,
        direction=model.direction,
        shape=model.shape,
        background=model.background or None,
        probability=model.probability,
        heterogeneity=settings.heterogeneity,
        **{name: exact(value) for name, value in asdict(settings.goal).items() if value},
        **protocol_fields(settings.protocol),
    )
