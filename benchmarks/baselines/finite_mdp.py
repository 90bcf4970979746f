"""A yearly problem as a finite one, for QuantEcon and mdpax.

Each has a list of actions. Shocks take Gauss-Hermite points, and next year's state is shared among
the nodes around it, as in jaxfish. Rounding it to one node would need far more nodes.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse


class Finite(NamedTuple):
    """`catch(x, action)` may be negative, which is not allowed. `grown(left, shock, xp)` is x'."""

    axes: list[np.ndarray]  # evenly spaced
    actions: np.ndarray
    points: int
    factor: float
    catch: Callable
    reward: Callable
    grown: Callable

    def states(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    def shocks(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.points)
        picks = np.array(list(itertools.product(range(self.points), repeat=len(self.axes))))
        return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)

    def cells(self, state, xp=np):
        """Along each axis, the node below `state` and the share of the one above."""
        for i, axis in enumerate(self.axes):
            place = xp.clip((state[..., i] - axis[0]) / (axis[1] - axis[0]), 0, len(axis) - 1)
            low = xp.minimum(place.astype(np.int32), len(axis) - 2)
            yield low, place - low


def by_quantecon(finite, method, epsilon):
    """The value and the catch at each node, from the sparse form with state-action pairs."""
    states, (shocks, weights) = finite.states(), finite.shocks()
    catches = finite.catch(states[:, None], finite.actions[None])
    node, action = np.nonzero((catches >= 0).all(axis=-1))
    catch = catches[node, action]
    columns, chances = np.int32(0), weights[None, :, None]
    later = finite.grown((states[node] - catch)[:, None], shocks[None], np)
    for axis, (low, share) in zip(finite.axes, finite.cells(later), strict=True):
        below, share = len(axis) * columns + low[..., None], share[..., None]
        columns = np.concatenate([below, below + 1], axis=-1)
        chances = np.concatenate([chances * (1 - share), chances * share], axis=-1)
    starts = np.arange(0, chances.size + 1, chances[0].size, dtype=np.int32)
    moves = sparse.csr_matrix((chances.ravel(), columns.ravel(), starts), (len(node), len(states)))
    problem = DiscreteDP(finite.reward(catch, np), moves, finite.factor, node, action)
    found = problem.solve(method, epsilon=epsilon)
    return found.v, catches[np.arange(len(states)), found.sigma]


def mdpax_solver(finite, epsilon):
    """A function that gives the same by mdpax's value iteration, compiled after its first call."""
    import jax.numpy as jnp
    from mdpax.core.problem import Problem
    from mdpax.solvers.value_iteration import ValueIteration

    states, (shocks, weights) = finite.states(), finite.shocks()
    corners = list(itertools.product((0, 1), repeat=len(finite.axes)))

    def outcome(node, action, event):
        x = jnp.asarray(states)[node[0]]
        catch = finite.catch(x, jnp.asarray(finite.actions)[action[0]])
        later = finite.grown(x - jnp.maximum(catch, 0), jnp.asarray(shocks)[event[0]], jnp)
        index, chance = 0, jnp.asarray(weights)[event[0]]
        for i, (low, share) in enumerate(finite.cells(later, jnp)):
            index = len(finite.axes[i]) * index + low + event[i + 1]
            chance *= jnp.where(event[i + 1], share, 1 - share)
        return index, chance, jnp.where((catch >= 0).all(), finite.reward(catch, jnp), -1e9)

    class Fishery(Problem):
        name = "fishery"

        def _construct_state_space(self):
            return jnp.arange(len(states))

        def _construct_action_space(self):
            return jnp.arange(len(finite.actions))

        def _construct_random_event_space(self):
            return jnp.array([(k, *corner) for k in range(len(shocks)) for corner in corners])

        def state_to_index(self, state):
            return state[0]

        def random_event_probability(self, state, action, random_event):
            return outcome(state, action, random_event)[1]

        def transition(self, state, action, random_event):
            index, _, reward = outcome(state, action, random_event)
            return index[None], reward

    # Its default test, on the span, leaves a constant out of the value.
    options = {"epsilon": epsilon, "convergence_test": "max_diff", "verbose": 0}
    solver = ValueIteration(Fishery(), gamma=finite.factor, **options)
    first = solver.values

    def solve():
        solver.values, solver.iteration = first, 0
        found = solver.solve(max_iterations=2000)
        chosen = finite.actions[np.asarray(found.policy)[:, 0]]
        return np.asarray(found.values), finite.catch(states, chosen)

    return solve
