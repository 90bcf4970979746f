"""Find a model by its name or in the user's file, and set its parameters."""

import dataclasses
import importlib.machinery
import importlib.util
import os
import re
import sys
from pathlib import Path
from types import CodeType
from typing import Any

from jaxfish import models
from jaxfish.calibration.state_space.noisy import FIELD, with_fitted
from jaxfish.cli.options import literal, pairs
from jaxfish.control.problems.problem import require_parameters
from jaxfish.core.errors import unknown_name
from jaxfish.core.model import Model
from jaxfish.io.stored import SomeModel, as_parameter, load_parameters


def command_name(class_name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "-", class_name).lower()


_STANDARD_LIBRARY = Path(os.__file__).resolve().parent
BUILT_IN = {command_name(name): getattr(models, name) for name in models.__all__}


def load_model(name: str, parameters: Path | None = None, settings: list[str] | None = None) -> Any:
    """The model `name`, with a file's `parameters` and then the `settings` of --set."""
    kind = _from_file(name) if ".py" in name else BUILT_IN.get(name.lower().replace("_", "-"))
    if kind is None:
        raise unknown_name("model", name, BUILT_IN)
    given = pairs("--set", settings)
    required = [
        field.name
        for field in dataclasses.fields(kind)
        if field.init and field.default is field.default_factory is dataclasses.MISSING
    ]
    if parameters is None and (absent := [field for field in required if field not in given]):
        raise ValueError(
            f"{kind.__name__} has no default for {absent[0]}: pass --set {absent[0]}=VALUE."
        )
    try:
        model = kind(**{field: literal(given.get(field, "NaN")) for field in required})
    except TypeError as error:
        raise ValueError(f"{kind.__name__} cannot be made: {error}") from None
    if parameters is not None:
        model = load_parameters(model, parameters)
    return with_settings(model, settings)


def with_settings(model: SomeModel, settings: list[str] | None) -> SomeModel:
    changes = {name: literal(text) for name, text in pairs("--set", settings).items()}
    if FIELD in changes:  # a state-space fit may have given the model this noise
        model = with_fitted(model, {FIELD: as_parameter(FIELD, changes[FIELD], model)})
    fields = [field.name for field in dataclasses.fields(model)]
    if unknown := changes.keys() - fields:
        raise unknown_name("parameter", min(unknown), fields)
    for name, value in changes.items():
        old = getattr(model, name)
        if isinstance(old, bool | str):
            if type(value) is not type(old):
                wanted = "true or false" if isinstance(old, bool) else "a word"
                raise ValueError(f"{name} must be {wanted}, not {value!r}.")
            continue
        changes[name] = as_parameter(name, value, model)
        if isinstance(value, list) and isinstance(old, int | float):
            raise ValueError(f"{name} must be one number, not {value!r}.")
    model = model.replace(**changes)
    require_parameters(model)
    return model


class _SourceOnly(importlib.machinery.SourceFileLoader):
    """Ignores `.pyc` files, which hide an edit that keeps a file's size within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _allow_imports_from(folder: Path) -> None:
    """Let a model's file import its neighbours, which the user may be editing too."""

    def finder(path: str) -> importlib.machinery.FileFinder:
        place = Path(path).resolve()
        is_installed = "site-packages" in place.parts or place.is_relative_to(_STANDARD_LIBRARY)
        is_jaxfish = place.is_relative_to(Path(__file__).resolve().parents[1])
        if is_installed or is_jaxfish or not (place.is_relative_to(folder) and place.is_dir()):
            raise ImportError(path)  # leaves it to Python's own finder
        extensions = importlib.machinery.ExtensionFileLoader, importlib.machinery.EXTENSION_SUFFIXES
        return importlib.machinery.FileFinder(path, extensions, (_SourceOnly, [".py"]))

    sys.path_hooks.insert(0, finder)
    sys.path_importer_cache.pop(str(folder), None)
    sys.path.append(str(folder))


def _from_file(name: str) -> type:
    location, _, class_name = name.rpartition(":")
    if not location.endswith(".py"):
        raise ValueError(f"Name the class too, as in {name.partition('.py')[0]}.py:ClassName.")
    title = f"jaxfish_user_{Path(location).stem}"
    loader = _SourceOnly(title, os.path.abspath(location))
    spec = importlib.util.spec_from_file_location(title, location, loader=loader)
    if spec is None or spec.loader is None or not Path(location).is_file():
        raise ValueError(f"There is no file {location}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    _allow_imports_from(Path(location).resolve().parent)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{location} failed to run: {type(error).__name__}: {error}") from None
    found = {
        key: kind
        for key, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, Model) and kind.__module__ == spec.name
    }
    if class_name not in found:
        raise unknown_name("model class", class_name, found)
    return found[class_name]
