"""Tell the reference what it cannot read from the source: the fields of an Equinox module."""

import dataclasses
import importlib
import inspect

import griffe

_LONGEST_DEFAULT = 60  # characters; a longer one is a whole module, and is shown as "..."


class Fields(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        kind = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if dataclasses.is_dataclass(kind):
            _add_units(cls, kind)
        is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
        if is_record and "__init__" not in cls.members:
            _add_signature(cls, kind)


def _add_units(cls: griffe.Class, kind: type) -> None:
    units = {field.name: field.metadata.get("unit") for field in dataclasses.fields(kind)}
    for section in cls.docstring.parsed if cls.docstring else ():
        if isinstance(section, griffe.DocstringSectionAttributes):
            for entry in section.value:
                if units.get(entry.name) not in (None, "", "1"):
                    entry.description += f" Unit: {units[entry.name]}."


def _add_signature(cls: griffe.Class, kind: type) -> None:
    given = inspect.signature(kind).parameters.values()
    if any(argument.name.startswith("_") for argument in given):
        return  # a result, which users do not make
    arguments = [
        griffe.Parameter(
            argument.name,
            kind=griffe.ParameterKind[argument.kind.name.lower()],
            default=None if argument.default is argument.empty else _shown(argument.default),
        )
        for argument in given
    ]
    itself = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    init = griffe.Function("__init__", parameters=griffe.Parameters(itself, *arguments))
    cls.set_member("__init__", init)


def _shown(default: object) -> str:
    text = repr(default)
    return "..." if len(text) > _LONGEST_DEFAULT or "<" in text else text
