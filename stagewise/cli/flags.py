"""Declared options as flags."""

import dataclasses
from typing import Annotated, Any, ClassVar

import typer

from stagewise.options.declaration import Option, declared


def under(panel: str | None, summary: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=summary, rich_help_panel=panel, **more)


def flag_of(name: str, option: Option, panel: str | None = None) -> Any:
    spelling = f"--{(option.flag or name).replace('_', '-')}"
    return under(panel, option.help, spelling, metavar=option.metavar)


class Flags:
    """A subclass is a dataclass with a flag for each option of `owner`, and any of its own."""

    _owner: ClassVar[type]

    def __init_subclass__(cls, owner: type, panel: str | None = None) -> None:
        cls._owner, hints = owner, {}
        for name, option in declared(owner).items():
            is_switch = option.type.is_switch
            kind = bool if is_switch else option.type.flag | None
            hints[option.flag or name] = Annotated[kind, flag_of(name, option, panel)]
            setattr(cls, option.flag or name, False if is_switch else None)
        cls.__annotations__ = hints | cls.__annotations__
        dataclasses.dataclass(cls)

    def values(self) -> dict[str, Any]:
        """The options that were given, as Python takes them."""
        flags = ((k, o, getattr(self, o.flag or k)) for k, o in declared(self._owner).items())
        return {
            name: option.type.from_flag(value, f"the {name}")
            for name, option, value in flags
            if value is not None
        }
