"""What a study is of, in the lab's own words. They go in its report, and change no number."""

from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

from stagewise.errors import clean_text
from stagewise.options.declaration import Declared, Option


def _free_text(help: str, label: str, hint: str, most: int = 300) -> Option:
    def check(value: Any, name: str) -> str:
        return clean_text(value, f"The {name}", most)

    return Option(help, label, check=check, hint=hint)


@dataclass(frozen=True, kw_only=True)
class Details(Declared):
    organism: Annotated[
        str, _free_text("What was tested on, for the report.", "Organism", "Species, strain, age.")
    ] = ""
    substance: Annotated[
        str, _free_text("What was dosed, for the report.", "Substance", "Name, batch, solvent.")
    ] = ""
    duration: Annotated[
        str,
        _free_text("How long the exposure lasted, for the report.", "Duration", "Such as 48 h."),
    ] = ""
    operator: Annotated[
        str, _free_text("Who ran the study, for the report.", "Operator", "Who ran it.")
    ] = ""
    remarks: Annotated[
        str, _free_text("Anything else for the report.", "Remarks", "Guideline, conditions.", 4000)
    ] = ""


class DetailKeywords(TypedDict, total=False):
    organism: str
    substance: str
    duration: str
    operator: str
    remarks: str
