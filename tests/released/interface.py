"""The public interface as plain data, and how one such description falls short of another."""

import contextlib
import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path
from unittest import mock

import typer.core

from jaxfish.cli import main

SNAPSHOT = Path(__file__).parent / "snapshot"
OPERATORS = {"__call__", "__getitem__"}


def released(part):
    """The release's "names", "flags" or "keys"."""
    return json.loads((SNAPSHOT / f"{part}.json").read_text())


def differences(old, new, where=""):
    """What `new` lacks or has changed. A dict may gain entries; all else must be equal.

    A required argument may become optional.
    """
    if where.endswith("/required") and isinstance(new, list) and set(new) <= set(old):
        return []
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{where}: was {old!r}, is {new!r}"]
    found = []
    for name, entry in old.items():
        if name in new:
            found += differences(entry, new[name], f"{where}/{name}")
        else:
            found.append(f"{where}/{name}: is gone")
    return found


def describe_module(name):
    module = importlib.import_module(name)
    return {name: describe(getattr(module, name)) for name in module.__all__}


def describe(thing):
    if inspect.isclass(thing):
        return _describe_class(thing)
    return _describe_call(thing) if callable(thing) else _describe_value(thing)


def _describe_call(function):
    """Each argument's place and default, and which must be given: a new one must be optional."""
    arguments, required = {}, []
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if name == "self" or name.startswith("_"):
            continue
        takes_both = argument.kind is argument.POSITIONAL_OR_KEYWORD
        arguments[f"{name}="] = {"at": position if takes_both else argument.kind.description}
        if argument.default is not argument.empty:
            arguments[f"{name}="]["default"] = _describe_value(argument.default)
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            required.append(name)
    return {"required": sorted(required), **arguments}


def _describe_class(kind):
    """All that a class offers. `record` keeps only the part of it that the manual shows."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxfish")]
    described = {f"is a {base.__name__}": True for base in ours[1:]}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    field_names = [field.name for field in fields] + list(getattr(kind, "_fields", ()))
    if issubclass(kind, tuple):
        described["unpacks to"] = field_names
    described["()"] = _describe_call(kind.__new__ if issubclass(kind, tuple) else kind.__init__)
    for field in fields:
        if field.default_factory is not dataclasses.MISSING and f"{field.name}=" in described["()"]:
            described["()"][f"{field.name}="]["default"] = _describe_value(field.default_factory())
    for name in sorted({*field_names, *(name for base in ours for name in vars(base))}):
        if name in OPERATORS or not name.startswith("_"):
            member = None if name in field_names else getattr(kind, name)
            is_attribute = name in field_names or _is_property(member)
            described[f".{name}"] = "attribute" if is_attribute else describe(member)
    return described


def _is_property(member):
    return hasattr(member, "__get__") and not callable(member)


def _describe_value(value):
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        fields = {name: _describe_value(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, **fields}
    if value is dataclasses.MISSING:
        return "MISSING"
    if inspect.ismodule(value) or callable(value):
        return value.__name__
    return repr(value.tolist() if hasattr(value, "tolist") else value)


def describe_command(name):
    """The flags of `jaxfish NAME`, taken from the command that is asked for its help."""
    kind = typer.core.TyperCommand if name else typer.core.TyperGroup
    with (
        mock.patch.object(kind, "format_help", autospec=True) as format_help,
        contextlib.suppress(SystemExit),
    ):
        main([*name.split(), "--help"])
    command, context, _ = format_help.call_args.args
    arguments = [flag for flag in command.params if flag.param_type_name == "argument"]
    options = [flag for flag in command.params if flag.param_type_name == "option"]
    return {
        "required": sum(flag.required for flag in command.params),
        **{f"argument {i + 1}": _describe_flag(flag, context) for i, flag in enumerate(arguments)},
        **{name: _describe_flag(flag, context) for flag in options for name in flag.opts},
    }


def _describe_flag(flag, context):
    usage = flag.get_help_record(context)[0]  # as in "--method [exact|pope]"
    choices = re.findall(r"\w[\w-]*", usage.split()[-1]) if "|" in usage else []
    return {
        "default": str(flag.default),
        "repeats": flag.multiple or flag.nargs == -1,
        "takes a value": not getattr(flag, "is_flag", False),
        "choices": dict.fromkeys(choices, True),
    }


def describe_json(content):
    """The keys of a command's JSON, at every depth. A table's rows give its columns."""
    if isinstance(content, dict):
        return {key: describe_json(value) for key, value in content.items()}
    if isinstance(content, list) and content and isinstance(content[0], dict):
        return {"each row": describe_json(content[0])}
    return "list" if isinstance(content, list) else "value"


def lost_keys(line, content):
    """How the JSON that a command line prints now falls short of the release's."""
    return differences(released("keys")[line], describe_json(content))
