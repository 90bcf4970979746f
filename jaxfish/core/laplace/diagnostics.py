"""Whether a fit can be believed: convergence, vanishing variances, and refits."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfish.core.errors import (
    ConvergenceError,
    fail_if,
    known,
    plain,
    require_count,
    warn_above,
    warn_user,
)
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.laplace.estimate import Estimate, estimate
from jaxfish.core.laplace.search import Flags, Start, positive_definite, spectrum
from jaxfish.core.laplace.series import Series

LEAST_LOG_SD = math.log(1e-4)  # the bound on which a vanishing variance comes to rest
_VANISHED = math.log(2e-3)  # no stock or survey is known to 0.2%
_SCATTER = 0.5  # the SD of a refit's starting parameters
_SAME_MAXIMUM = 0.01  # of the log-likelihood


class Refits(NamedTuple):
    """Fits from scattered starts.

    Attributes:
        log_likelihood: of each, which should be the fit's own.
        largest_change: of any parameter or state from the fit's, in logarithms.
    """

    log_likelihood: Float[Array, " refit"]
    largest_change: Float[Array, " refit"]
    converged: Bool[Array, " refit"]


def converged(found: Estimate, names: Sequence[str] = (), remedy: str = "") -> Estimate:
    """Return `found`, or raise. On a ridge without a top, the error names its parameters."""

    def on_ridge() -> str:
        vague = "; ".join(itertools.compress(names, ~found.identified))
        is_ridge = vague and np.isfinite(np.asarray(found.hessian)).all()
        return f"The likelihood was nearly flat in: {vague}." if is_ridge else ""

    found = fail_if(
        found,
        ~(plain(found.log_likelihood) > -np.inf),
        "The states have no most likely values at the starting parameters: the data leave some "
        "of them open, or the model gives NaN there.",
        error=ConvergenceError,
    )
    return fail_if(
        found,
        ~plain(found.converged),
        f"The state-space fit did not converge. {remedy}".strip(),
        detail=on_ridge,
        error=ConvergenceError,
    )


def check_parameters(
    found: Estimate, names: Sequence[str], is_sd: Sequence[bool], category: type[Warning]
) -> None:
    """Warn of parameters that the data do not fix."""
    is_small = (found.parameters < _VANISHED) | (~found.identified & (found.parameters < 0))
    estimated = found.start.lower < found.start.upper
    vanished = is_small & estimated & np.array(is_sd)
    doubts = {
        "A variance has run to zero{}. The fit then takes those data or that process as exact, "
        "and its intervals are too narrow.": vanished,
        "The data do not identify every parameter{}. What depends on them is not known.": (
            ~found.identified & ~vanished
        ),
        "A parameter has come to rest on a bound{}. The intervals take it as known.": (
            estimated & ~found.free & ~vanished
        ),
    }
    for message, flags in doubts.items():
        warn_of(flags, names, message, category)


def warn_of(
    flags: Flags, names: Sequence[str] | None, message: str, category: type[Warning]
) -> None:
    """Warn if any flag is set. Where they are known, the flagged names fill the braces."""
    if (marked := known(flags)) is None:
        warn_above(flags.any() * 1.0, 0, lambda _: message.format(""), category)
    elif marked.any():
        which = "" if names is None else f": {'; '.join(itertools.compress(names, marked))}"
        warn_user(message.format(which), category)


def refitted(found: Estimate, series: Series, start: Start) -> Estimate:
    """A fit to data of the same shape, which starts from `found` and keeps `start`'s bounds."""
    xp = array_module(found)
    hessian = positive_definite(xp, *spectrum(xp, found.hessian, found.free))
    near = start._replace(parameters=found.parameters, states=found.states, hessian=hessian)
    return estimate(series, near)


def refits(found: Estimate, key: PRNGKeyArray, count: int, category: type[Warning]) -> Refits:
    """Fit again from starts that are scattered about the first one."""
    start, shape = found.start, (require_count("count", count), len(found.parameters))
    starts = start.parameters[None] + _SCATTER * plain(jax.random.normal(key, shape))
    xp, rows = array_module(found, key), []
    for parameters in starts:
        other = estimate(found.series, start._replace(parameters=parameters))
        changes = xp.where(found.identified, other.parameters - found.parameters, 0)
        largest = abs(xp.append(changes, other.states - found.states)).max()
        rows.append((other.log_likelihood, largest, other.converged))
    result = Refits(*map(xp.stack, zip(*rows, strict=True)))
    warn_above(
        result.log_likelihood.max() - found.log_likelihood,
        _SAME_MAXIMUM,
        lambda gain: (
            f"A refit from another start reached a log-likelihood that is higher by {gain:.3g}, "
            "so this fit is only a local maximum."
        ),
        category,
    )
    return on_device(result)
