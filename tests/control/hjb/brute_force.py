"""The upwind chain in plain NumPy, solved by policy iteration over a table of controls.

It shares no code with the solver. Arrays have a row for each node and a column for each control.
"""

from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    """The reward, and for each axis the rates to the next node up and down."""

    reward: np.ndarray
    up: list
    down: list

    def chosen(self, columns):
        def pick(array):
            return np.take_along_axis(array, columns[:, None], axis=1)

        return Table(pick(self.reward), list(map(pick, self.up)), list(map(pick, self.down)))


def table(axes, drifts, reward, variances=None):
    """A control may not push a state through the floor, unless every control does."""
    index = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1, 1)
    up, down, through = [], [], 0
    for number, (axis, drift) in enumerate(zip(axes, drifts, strict=True)):
        gap, variance = axis[1] - axis[0], variances[number] if variances else 0
        on_floor, on_ceiling = index[number] == 0, index[number] == len(axis) - 1
        spread = variance / (2 * gap**2)
        up.append(np.where(on_ceiling, 0, np.maximum(drift, 0) / gap + spread))
        down.append(np.where(on_floor, 0, np.maximum(-drift, 0) / gap + spread))
        through = through + np.where(on_floor, np.maximum(-drift, 0) / gap, 0)
    allowed = through <= through.min(axis=1, keepdims=True)
    return Table(np.where(allowed, reward, -np.inf), up, down)


def _neighbours(shape):
    index = np.arange(np.prod(shape)).reshape(shape)
    return [[np.roll(index, step, axis).ravel() for step in (-1, 1)] for axis in range(len(shape))]


def value_of(policy, shape, discount):
    """Gaussian elimination that never subtracts, so that a huge value cannot swamp a small one."""
    size = len(policy.reward)
    rates, nodes = np.zeros((size, size)), np.arange(size)
    for (above, below), up, down in zip(_neighbours(shape), policy.up, policy.down, strict=True):
        rates[nodes, above] += up[:, 0]
        rates[nodes, below] += down[:, 0]
    flow, lost, leaving = policy.reward[:, 0].copy(), np.full(size, discount), np.zeros(size)
    band = size // shape[0]
    for i in nodes:
        near = slice(i + 1, i + 1 + band)
        leaving[i] = lost[i] + rates[i, near].sum()
        share = rates[near, i] / leaving[i]
        rates[near, near] += np.outer(share, rates[i, near])
        lost[near] += share * lost[i]
        flow[near] += share * flow[i]
    for i in nodes[::-1]:
        near = slice(i + 1, i + 1 + band)
        flow[i] = (flow[i] + rates[i, near] @ flow[near]) / leaving[i]
    return flow


def hamiltonians(options, value, shape):
    total = options.reward.copy()
    for (above, below), up, down in zip(_neighbours(shape), options.up, options.down, strict=True):
        total += up * (value[above] - value)[:, None] + down * (value[below] - value)[:, None]
    return total


def optimum(options, shape, discount, value=None):
    """The best value, and each node's best column."""
    value, columns = np.zeros(np.prod(shape)) if value is None else value, None
    for _ in range(500):
        heights = hamiltonians(options, value, shape)
        best = heights.argmax(axis=1)
        if columns is not None:
            high, held = (heights[np.arange(len(best)), c] for c in (best, columns))
            gains = high - held > 1e-10 * abs(held)
            if not gains.any():
                break
            best = np.where(gains, best, columns)
        columns = best
        value = value_of(options.chosen(columns), shape, discount)
    return value, columns


def worst_error(found, right, shape):
    """The largest relative error. Where the value changes sign, a node borrows its neighbours'."""
    scale, grid = abs(right), right.reshape(shape)
    for axis in range(len(shape)):
        for step in (1, -1):
            nearby = np.take(grid, np.arange(shape[axis]) + step, axis, mode="clip").ravel()
            scale = np.where(nearby * right < 0, np.maximum(scale, abs(nearby)), scale)
    # A value of exactly zero is judged against the typical one.
    scale = np.where(scale > 0, scale, 1e-3 * np.median(scale[scale > 0]) if scale.any() else 1)
    return np.max(abs(found - right) / scale)
