"""What a bench sheet shows besides the doses."""

from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

from stagewise import units
from stagewise.errors import StagewiseError, clean_text, positive_number
from stagewise.options.declaration import Declared, Option
from stagewise.options.values import NUMBER, SWITCH

_VOLUMES = ("mL", "µL", "L")


def _amount(value: Any, name: str) -> float:
    return positive_number(value, f"The {name.replace('_', ' ')}")


def _volume_unit(text: Any, _: str) -> str:
    for unit in _VOLUMES:
        if units.factor(str(text), unit) == 1:
            return unit
    raise StagewiseError(f'Unknown unit of volume "{text}". Choose from: {", ".join(_VOLUMES)}.')


@dataclass(frozen=True, kw_only=True)
class SheetOptions(Declared):
    shuffle: Annotated[
        bool,
        Option(
            "Give a row for each vessel, in a random run order that is the same for every copy.",
            "Random run order",
            SWITCH,
        ),
    ] = False
    stock: Annotated[
        float | None,
        Option(
            "The stock's concentration. With a volume, the sheet says how to make up each dose.",
            "Stock concentration",
            NUMBER,
            _amount,
        ),
    ] = None
    stock_unit: Annotated[
        str,
        Option(
            "The stock's unit, such as g/L; by default, that of the doses.",
            "Unit of the stock",
            check=lambda value, _: clean_text(value, "The stock's unit", 40),
            hint="That of the doses, if left empty.",
        ),
    ] = ""
    volume: Annotated[
        float | None, Option("The final volume in each vessel.", "Final volume", NUMBER, _amount)
    ] = None
    volume_unit: Annotated[
        str,
        Option(
            "Its unit: mL (the default), µL or L.",
            "Unit of the volume",
            check=_volume_unit,
            choices={unit: unit for unit in _VOLUMES},
        ),
    ] = "mL"
    least_volume: Annotated[
        float,
        Option(
            "The least that you can pipette, in µL; 2 by default.",
            "Least you can pipette (µL)",
            NUMBER,
            _amount,
            hint="2 if left empty.",
        ),
    ] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.stock is None) != (self.volume is None):
            raise StagewiseError("Dilutions need both --stock and --volume. Give the other too.")


class SheetKeywords(TypedDict, total=False):
    shuffle: bool
    stock: float | None
    stock_unit: str
    volume: float | None
    volume_unit: str
    least_volume: float
