"""The grid and the scheme that a command's flags ask for."""

from typing import Any

import jaxfish as jf
from jaxfish import models
from jaxfish.cli import options as o
from jaxfish.cli.flags.control import Simulate, Solve
from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid, resized
from jaxfish.control.hjb.solve import grid_for
from jaxfish.control.problems.problem import Problem

# By model and whether it has noise: on so many nodes an axis, second order is as accurate as first
# order on the default grid, in the value and each catch. `python -m benchmarks defaults` shows it.
SECOND_ORDER_NODES: dict[tuple[type, bool], int] = {
    (models.CapelinCod, False): 241,
    (models.CapelinCod, True): 101,
    (models.CapelinCodHerring, False): 61,
    (models.CapelinCodHerring, True): 37,
}
# On each axis of a model that has no grid of its own: for one or two states, and for more.
_USUAL_NODES, _FEW_NODES = {1: 401, 2: 101}, 31


def chosen_method(problem: Problem, flags: Solve | Simulate) -> tuple[Grid, Scheme]:
    """Second order on fewer nodes, if it is known to do as well and the flags leave the choice."""
    if flags.accuracy is not None:
        o.refuse_unused(flags, {"grid"}, "cannot be given with --accuracy, which chooses it")
    if flags.scheme == "semi-lagrangian":
        o.refuse_unused(flags, {"order", "accuracy"}, "is for --scheme markov-chain")
    if not isinstance(problem, jf.DiscreteProblem):
        o.refuse_unused(flags, {"points"}, "is for a model in years, which has yearly shocks")
    elif flags.scheme != "markov-chain":
        raise ValueError(f"--scheme {flags.scheme} is for a model in continuous time.")
    has_noise = getattr(problem, "noise", None) is not None
    fewer = SECOND_ORDER_NODES.get((type(problem), has_noise))
    if flags.grid or flags.horizon or flags.order == 1 or flags.scheme != "markov-chain":
        fewer = None
    grid = _chosen_grid(problem, str(fewer) if fewer else flags.grid, flags.lower, flags.upper)
    if flags.points is not None:
        return grid, Quadrature(flags.points)
    if flags.scheme == "semi-lagrangian":
        # The --step of `jaxfish simulate` is that of its paths.
        scheme = SemiLagrangian(step=flags.step) if isinstance(flags, Solve) else SemiLagrangian()
        return grid, scheme
    return grid, MarkovChain(order=flags.order or (2 if fewer or flags.accuracy else 1))


def solved(problem: Problem, grid: Grid, accuracy: float | None, **options: Any) -> jf.Solution:
    """On the `grid`, or on as many nodes in its box as the `accuracy` takes."""
    options["devices"] = o.all_devices()
    if accuracy is None:
        return jf.solve(problem, grid, **options)
    return jf.solve_to_accuracy(problem, accuracy, grid, **options)


def _chosen_grid(model: Problem, nodes: str | None, lower: str | None, upper: str | None) -> Grid:
    default = model.default_grid()
    if default is None:
        if upper is None:
            raise ValueError(f"{type(model).__name__} has no default_grid, so pass --upper.")
        ndim = len(o.numbers("--upper", upper))
        lower = lower or ",".join("0" * ndim)
        default = Grid.uniform([0] * ndim, [1] * ndim, [_USUAL_NODES.get(ndim, _FEW_NODES)] * ndim)
    default = grid_for(model, default)
    counts = list(map(float, default.shape)) if nodes is None else o.numbers("--grid", nodes)
    if len(counts) == 1:
        counts *= default.ndim
    if len(counts) != default.ndim or not all(count.is_integer() for count in counts):
        raise ValueError(f"--grid needs one whole number, or {default.ndim}; got {nodes!r}.")
    shape = [default.shape[i] if i in default.discrete else int(n) for i, n in enumerate(counts)]
    low = default.lower.tolist() if lower is None else o.numbers("--lower", lower, default.ndim)
    high = default.upper.tolist() if upper is None else o.numbers("--upper", upper, default.ndim)
    even = Grid.uniform(low, high, shape, default.periodic)
    if lower is None and upper is None and not all(default._even):
        return resized(default, shape)
    axes = [(default if i in default.discrete else even).axes[i] for i in range(default.ndim)]
    return Grid(axes, default.periodic, default.discrete)
