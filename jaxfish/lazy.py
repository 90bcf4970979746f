"""Public names that are imported on first use, so that a command loads only what it needs."""

import ast
import importlib
import importlib.util
import inspect
import sys
import time
from typing import Any

IMPORTED_AT = time.time_ns()  # every other module of jaxfish is read after this


class LazyNames:
    """A package's `__getattr__` and `__dir__`.

    The package lists its imports once, under `if TYPE_CHECKING:`. Editors and type checkers read
    them there, and so does this class.
    """

    def __init__(self, package: str):
        self.package = sys.modules[package]
        self.homes = {
            alias.name: statement.module
            for block in ast.parse(inspect.getsource(self.package)).body
            if isinstance(block, ast.If)
            for statement in block.body
            if isinstance(statement, ast.ImportFrom)
            for alias in statement.names
        }

    def find(self, name: str) -> Any:
        package = self.package.__name__
        home = self.homes.get(name)
        if home is not None and home != package:
            found = getattr(importlib.import_module(home), name)
            setattr(self.package, name, found)
            return found
        may_be_module = name.isidentifier() and not name.startswith("_")
        if may_be_module and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    def listed(self) -> list[str]:
        return sorted(self.homes)
