"""The JSON that the HTTP API takes and gives.

Requests are only checked for shape here. Their values go to the same checks as the command
line's, so that a mistake gets the same message.
"""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, create_model

from stagewise.options.declaration import Declared, declared
from stagewise.options.model import ModelOptions
from stagewise.options.protocol import ProtocolRules
from stagewise.options.reading import ReadOptions
from stagewise.options.study import GoalOptions, StudyOptions


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", protected_namespaces=())


class _Signed(_Request):
    who: str = Field("the API", description="Who signs the change.")


def _schema(name: str, owner: type, *, without: Collection[str] = ()) -> Any:
    """A request with a field for each declared option."""
    defaults = owner.defaults() if issubclass(owner, Declared) else {}
    fields: dict[str, Any] = {
        key: (option.type.json | None, Field(defaults.get(key) or None, description=option.help))
        for key, option in declared(owner).items()
        if key not in without
    }
    return create_model(name, __base__=_Request, **fields)


if TYPE_CHECKING:
    Rules = _Request
    Goal = _Request

    class _CurveOptions(BaseModel): ...

    class _StudyOptions(BaseModel): ...

    class _ReadOptions(BaseModel): ...
else:
    Rules, Goal = _schema("Rules", ProtocolRules), _schema("Goal", GoalOptions)
    _CurveOptions = _schema("CurveOptions", ModelOptions, without=("name", "psi"))
    _StudyOptions = _schema("StudyOptions", StudyOptions)
    _ReadOptions = _schema("ReadOptions", ReadOptions)


def given(request: BaseModel, owner: type) -> dict[str, Any]:
    """The options of `owner` that a request has."""
    return request.model_dump(include=set(declared(owner)), exclude_unset=True)


class _UnderRules(_Signed, Rules):
    protocol: Rules = Field(Rules(), description="The same rules, as one object.")

    def rules(self) -> dict[str, Any]:
        return given(self.protocol, ProtocolRules) | given(self, ProtocolRules)


class Curve(_CurveOptions):
    name: str = "logit"
    psi: None = None


Range = tuple[float, float] | dict[str, tuple[float, float]]
_RANGE = AliasChoices("dose_range", "range")


class NewStudy(_UnderRules, _CurveOptions, _StudyOptions):
    name: str
    model: str | Curve = "logit"
    dose_range: Range = Field(validation_alias=_RANGE)
    goal: Goal = Field(default_factory=Goal)

    def curve(self) -> dict[str, Any]:
        named = {"name": self.model} if isinstance(self.model, str) else self.model.model_dump()
        return named | self.model_dump(include=set(_CurveOptions.model_fields), exclude_unset=True)


class NewStage(_Signed):
    """One entry of each list for each group of subjects."""

    dose: list[float] = Field(validation_alias=AliasChoices("dose", "doses"))
    n: list[float] | float | None = Field(None, description="Subjects, or exposure; 1 if left out.")
    response: list[float] = Field(validation_alias=AliasChoices("response", "responses"))
    group: list[str] | str | None = Field(None, validation_alias=AliasChoices("group", "groups"))
    unit: str = Field("", description="The unit of these doses, if it is not the study's.")
    sheet: str = Field("", description="The `sheet` of the plan that these results answer.")
    note: str = ""
    again: bool = Field(False, description="Record it although it looks like an earlier stage.")


class FileOptions(_Signed, _ReadOptions):
    """For a file as the body: what settles an ambiguous one, as on the command line."""

    name: str = Field("the request", description="The file's name, as a label.")
    note: str = ""
    again: bool = False

    def reading(self) -> Any:
        options = declared(ReadOptions)
        values = given(self, ReadOptions).items()
        return {name: options[name].type.from_flag(value, name) for name, value in values}


class NewPlan(_UnderRules):
    n: float | None = Field(None, description="Left out, the goal and the budget size the stage.")
    guess: tuple[float, float] | None = Field(None, description="α and β, in place of the fit.")
    criterion: str | None = None
    dose_range: Range | None = Field(None, validation_alias=_RANGE)


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")


class Mistake(_Answer):
    detail: str = Field(description="The cause and the cure.")


class Notice(_Answer):
    code: str
    message: str


class Estimate(_Answer):
    """In dose units. An unknown value or an infinite limit is null."""

    value: float | None
    lower: float | None
    upper: float | None


class Fit(_Answer):
    status: str
    alpha: float | None
    beta: float | None
    cov: list[list[float | None]] | None
    ed: dict[str, Estimate]
    warnings: list[Notice]


class Test(_Answer):
    statistic: float | None
    df: int
    p_value: float | None


class GroupFits(_Answer):
    groups: dict[str, Fit]
    ratios: dict[str, dict[str, Estimate | None]]
    parallel: Test | None
    equal: Test | None


class Design(_Answer):
    doses: list[float]
    weights: list[float]
    efficiency_bound: float
    support_class: str


class Plan(_Answer):
    number: int
    sheet: str
    fit: Fit | GroupFits | None
    groups: list[str] | None = None
    doses: list[float]
    counts: list[int]
    efficiency: float
    basis: str
    design: Design
    warnings: list[Notice]


class Plans(_Answer):
    plans: list[Plan]


class Stage(_Answer):
    number: int
    voided: bool
    dose: list[float]
    n: list[float]
    response: list[float]


class Study(_Answer):
    name: str
    subjects: float
    stages: list[Stage]
    plans: list[Plan]
    fit: Fit | GroupFits


class Recorded(Study):
    recorded: list[int] = Field(description="The numbers of the stages that this request added.")
    warnings: list[Notice] = Field(description="Results that may be typing errors.")


class Listing(_Answer):
    name: str
    stages: int
    subjects: float


class Studies(_Answer):
    studies: list[Listing]


def fault_in_words(errors: Sequence[Any]) -> str:
    if errors[0]["type"] == "json_invalid":
        return "The body is not valid JSON. Check its commas, quotes and brackets."
    places = ((error, [p for p in error["loc"] if p != "body"]) for error in errors[:5])
    faults = (f"{'.'.join(map(str, place)) or 'the body'}: {e['msg']}" for e, place in places)
    return f"{'; '.join(faults)}. See /openapi.json for what is expected."
