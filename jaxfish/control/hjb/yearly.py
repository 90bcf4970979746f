"""The first half of a policy step for a problem in years."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.schemes import landings
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.evaluation import Accuracy
from jaxfish.control.hjb.improvement import Improved, Search, slack_at, usable
from jaxfish.control.search.bellman import Bellman
from jaxfish.control.search.box import ranges
from jaxfish.control.search.climb import Peak, climb
from jaxfish.control.search.scan import Points, best_anywhere
from jaxfish.core.errors import plain
from jaxfish.core.jit.tracing import array_module, chosen
from jaxfish.core.model import Scalars, as_array

# An audit's trials are expectations, so there are fewer than in continuous time: for a tiny grid
# and for any other. Two sizes compile less often than a size for each grid would.
_FEW_TRIALS, _TRIALS, _TINY = 2**8, 2**11, 16
_CHEAP = 4  # so many quadrature points count as one objective in continuous time
_STARTS_ALONE = 3  # the old control, and both its bounds
_MOST_PAIRED = 8  # squared, the starts of one policy step. Later steps try again
_RIPPLE = 1e-4  # of the objective: a peak no higher than that above another is the interpolant's


class YearlySearch(Search):
    """It finds the peaks first, since a finite horizon needs only those, and then their flows."""

    def __init__(self, equation: Equation, finest: int):
        self.trials = _FEW_TRIALS if finest <= _TINY else _TRIALS
        self._equation, self.nodes, self.is_large = equation, equation.grid.size, True
        self.work = self.nodes * max(landings(equation.point, equation.scheme) // _CHEAP, 1)
        self._climb, self._scan = equation.stencil_map(_climb_at), equation.stencil_map(_scan_at)

    def climbed(self, value: Array, old: Scalars, accuracy: Accuracy) -> Peak:
        """The peak above the `old` control. One that acts alone may start from a bound instead."""
        first, starts = (as_array(n, np.int32) for n in (0, _STARTS_ALONE if len(old) == 1 else 1))
        return self._climb(value, (accuracy, first, starts), (old,))

    def scanned(self, value: Array, nearby: Peak, accuracy: Accuracy, points: Points) -> Peak:
        """The better of `nearby` and what a look over the whole range finds.

        Scans in pairs would take thousands of expectations. So coupled controls climb afresh,
        from the best of `points.paired` squared starts.
        """
        if len(nearby.control) == 1:
            return self._scan(value, (accuracy, points), (nearby.control,))
        starts = as_array(plain(points.paired) ** 2, np.int32)
        afresh = self._climb(value, (accuracy, as_array(1, np.int32), starts), (nearby.control,))
        xp = array_module(afresh, nearby)
        height = xp.asarray(nearby.height)
        is_better = xp.asarray(afresh.height) > height + _RIPPLE * abs(height)
        return chosen(is_better, afresh, nearby)

    def nearby(self, value: Array, old: Scalars, accuracy: Accuracy) -> Improved:
        return self._with_flows(self.climbed(value, old, accuracy))

    def anywhere(
        self, value: Array, old: Scalars, nearby: Scalars, accuracy: Accuracy, points: Points
    ) -> Improved:
        peak = self.climbed(value, nearby, accuracy)
        points = points._replace(paired=array_module(points).minimum(points.paired, _MOST_PAIRED))
        return self._with_flows(self.scanned(value, peak, accuracy, points))

    def _with_flows(self, peak: Peak) -> Improved:
        return Improved(peak.control, self._equation.flows(peak.control))


def _objective(stencil: Stencil, local: Local) -> Bellman:
    return Bellman(local.point, stencil, local.point.structure.groups[0])


def _climb_at(
    stencil: Stencil, local: Local, accuracy: Accuracy, first: Array, starts: Array, old: Scalars
) -> Peak:
    whole, slack = ranges(local.point, stencil.node), slack_at(stencil, accuracy)
    u, height = climb(_objective(stencil, local), whole, old, slack, first, starts)
    return Peak(usable(stencil.node, u), height)


def _scan_at(
    stencil: Stencil, local: Local, accuracy: Accuracy, points: Points, nearby: Scalars
) -> Peak:
    slack, furthest = slack_at(stencil, accuracy), jnp.asarray(accuracy.furthest)
    u = best_anywhere(local.point, stencil, nearby, nearby, slack, points, furthest)
    return Peak(u, _objective(stencil, local)(u))
