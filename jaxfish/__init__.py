"""Optimal quotas for fisheries of several interacting species, in JAX."""

from typing import TYPE_CHECKING

from jaxfish.core import progress as _progress
from jaxfish.lazy import LazyNames
from jaxfish.session import display as _display

if TYPE_CHECKING:
    from jaxfish import assessment, calibration, ecosystem, io, management, models, plot  # noqa: F401
    from jaxfish.control.chains.schemes import MarkovChain, Quadrature, SemiLagrangian
    from jaxfish.control.grids.grid import Grid
    from jaxfish.control.grids.interpolation import GridFunction
    from jaxfish.control.hjb.accuracy.refinement import solve_to_accuracy
    from jaxfish.control.hjb.solution import Solution
    from jaxfish.control.hjb.solve import solve
    from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
    from jaxfish.control.open_loop.solve_path import solve_path
    from jaxfish.control.policies.policy_chain import transitions
    from jaxfish.control.policies.risk import collapse_risk
    from jaxfish.control.policies.sample_paths import Paths, long_term_states
    from jaxfish.control.policies.sensitivity import sensitivity
    from jaxfish.control.policies.simulate import simulate
    from jaxfish.control.policies.steady import SteadyState, steady_states
    from jaxfish.control.policies.value import policy_value
    from jaxfish.control.problems.problem import ControlProblem, DiscreteProblem
    from jaxfish.core.devices import sweep
    from jaxfish.core.errors import ConvergenceError, GridWarning
    from jaxfish.core.model import Variable, parameter
    from jaxfish.session.cache import keep_compiled
else:
    _names = LazyNames(__name__)
    __getattr__, __dir__ = _names.find, _names.listed

__version__ = "0.1.0"

_progress.display = _display.shown

__all__ = [
    "ControlProblem",
    "ConvergenceError",
    "DiscreteProblem",
    "Grid",
    "GridFunction",
    "GridWarning",
    "MarkovChain",
    "PathProblem",
    "PathSolution",
    "Paths",
    "Quadrature",
    "SemiLagrangian",
    "Solution",
    "SteadyState",
    "Variable",
    "collapse_risk",
    "keep_compiled",
    "long_term_states",
    "models",
    "parameter",
    "policy_value",
    "sensitivity",
    "simulate",
    "solve",
    "solve_path",
    "solve_to_accuracy",
    "steady_states",
    "sweep",
    "transitions",
]
_ON_FIRST_USE = ("assessment", "calibration", "ecosystem", "io", "management", "plot")
