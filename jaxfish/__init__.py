"""Optimal quotas for fisheries of several interacting species, in JAX."""

import importlib
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from jaxfish import models
from jaxfish.control.chains.schemes import MarkovChain, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import solve
from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
from jaxfish.control.open_loop.solve_path import solve_path
from jaxfish.control.policies.sample_paths import Paths, long_term_states
from jaxfish.control.policies.sensitivity import sensitivity
from jaxfish.control.policies.simulate import simulate
from jaxfish.control.policies.steady import SteadyState, steady_states
from jaxfish.control.policies.value_and_risk import collapse_risk, policy_value, transitions
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.devices import sweep
from jaxfish.core.errors import ConvergenceError, GridWarning
from jaxfish.core.model import Variable, parameter

if TYPE_CHECKING:
    from jaxfish import assessment, calibration, ecosystem, io, management, plot  # noqa: F401

__version__ = version("jaxfish")
__all__ = [
    "ControlProblem",
    "ConvergenceError",
    "Grid",
    "GridFunction",
    "GridWarning",
    "MarkovChain",
    "PathProblem",
    "PathSolution",
    "Paths",
    "SemiLagrangian",
    "Solution",
    "SteadyState",
    "Variable",
    "collapse_risk",
    "long_term_states",
    "models",
    "parameter",
    "policy_value",
    "sensitivity",
    "simulate",
    "solve",
    "solve_path",
    "steady_states",
    "sweep",
    "transitions",
]
_ON_FIRST_USE = ("assessment", "calibration", "ecosystem", "io", "management", "plot")


def __getattr__(name: str) -> ModuleType:
    if name in _ON_FIRST_USE:
        return importlib.import_module(f"jaxfish.{name}")
    raise AttributeError(f"module 'jaxfish' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_FIRST_USE])
