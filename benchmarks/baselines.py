"""The Barents Sea problems in NumPy and SciPy, with closed-form controls where there are any."""

import itertools

import numpy as np
import scipy.sparse as sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

MAX_CATCH, DISCOUNT = 3000.0, 0.05


def two_species_growth(x, y):
    return x * ((1.8e-4 - 1.19e-8 * x) * x - 2.1e-4 * y), y * (
        (2.96e-4 - 3.49e-11 * y * y) * y + 1.82e-5 * x
    )


def three_species_growth(x, y, z):
    return (
        x * (1.851524 - 0.000233 * x - 0.000211 * (y + z)),
        y * (0.548985 - 0.000172 * y + 1.26e-6 * (1 + x) * np.sqrt(z)),
        z * (1380.662 / (100 + x + y) - 0.000131 * z + 0.002591 * x / (1 + z)) + 50,
    )


def profit(stock, catch, cod):
    if stock == 0:
        return 0.6 * catch - 0.07 * (0.6 * catch) ** 1.4
    return (6.325 - 0.004195 * catch) * catch - 5848.1 / np.maximum(cod, 1e-9) * (
        0.5 * catch
    ) ** 1.1


def best_catch(stock, price, cod):
    """Where the marginal profit equals the shadow price."""
    if stock == 0:
        return (np.maximum(1 - price / 0.6, 0) / 0.098) ** 2.5 / 0.6
    margin, cost = np.maximum(6.325 - price, 0), 1.1 * 5848.1 * 0.5**1.1 / np.maximum(cod, 1e-9)
    root = np.minimum(margin / cost, 2.3)  # the tenth root of the catch
    for _ in range(8):
        ninth = root**9
        root += (margin - 0.00839 * ninth * root - cost * root) / (0.0839 * ninth + cost)
    return root**10


def mesh(axes):
    return np.meshgrid(*axes, indexing="ij")


def interpolation_matrix(axes, points):
    """Multilinear weights for a point from each node, as a sparse matrix."""
    shape = tuple(map(len, axes))
    places = [
        np.clip(p.ravel() / axis[1], 0, len(axis) - 1 - 1e-9)
        for axis, p in zip(axes, points, strict=True)
    ]
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(axes)):
        index = [place.astype(int) + side for place, side in zip(places, corner, strict=True)]
        columns.append(np.ravel_multi_index(index, shape))
        weights.append(
            np.prod([1 - abs(p - i) for p, i in zip(places, index, strict=True)], axis=0)
        )
    starts = len(columns) * np.arange(np.prod(shape) + 1)
    data = np.ravel(weights, order="F"), np.ravel(columns, order="F"), starts
    return sparse.csr_array(data, shape=(len(starts) - 1,) * 2)


def thesis_method(axes, step=0.05, tol=1e-6):
    """Essay IV, 5.2.5: from V = 0, controls from the first-order conditions, and value iteration.

    Each policy is iterated until the changes have shrunk tenfold. It stops at jaxfish's tolerance.
    """
    x, keep = mesh(axes), 1 - DISCOUNT * step
    growth, value = three_species_growth(*x), np.zeros(x[0].shape)
    for _ in range(500):
        reward, feet = 0, [stock + step * rate for stock, rate in zip(x, growth, strict=True)]
        for i in (0, 1):
            slope = np.diff(value, axis=i) / axes[i][1]
            price = keep * np.concatenate([slope, slope.take([-1], i)], axis=i)
            catch = np.minimum(best_catch(i, price, x[1]), np.clip(feet[i] / step, 0, MAX_CATCH))
            reward, feet[i] = reward + step * profit(i, catch, x[1]).ravel(), feet[i] - step * catch
        matrix, flat, first = keep * interpolation_matrix(axes, feet), value.ravel(), None
        while True:
            earlier, flat = flat, reward + matrix @ flat
            change, enough = abs(flat - earlier).max(), tol * DISCOUNT * step * flat.max()
            if first is None and change <= enough:
                return value
            if change <= max(0.1 * (first := first or change), enough / 2):
                break
        value = flat.reshape(value.shape)
    raise RuntimeError("the thesis's method did not converge")


def upwind_generator(axes, drift):
    size, parts = drift[0].size, []
    for i, (axis, rate) in enumerate(zip(axes, drift, strict=True)):
        stride, index = int(np.prod(rate.shape[i + 1 :])), np.indices(rate.shape)[i]
        up = (np.maximum(rate, 0) * (index < len(axis) - 1) / axis[1]).ravel()
        down = (np.maximum(-rate, 0) * (index > 0) / axis[1]).ravel()
        parts.append(
            sparse.diags_array(
                [up[:-stride], -up - down, down[stride:]],
                offsets=[stride, 0, -stride],
                shape=(size, size),
            )
        )
    return sum(parts)


def sparse_lu_policy_iteration(axes, sigma=0.0, tol=1e-6):
    """Howard's method on the upwind chain from V = 0, with independent noises of size `sigma`."""
    x = mesh(axes)
    growth, value = two_species_growth(*x), np.zeros(x[0].shape)
    spread = [(sigma * stock) ** 2 / (2 * axis[1]) for stock, axis in zip(x, axes, strict=True)]
    noise = upwind_generator(axes, spread) + upwind_generator(axes, [-rate for rate in spread])
    for _ in range(500):
        reward, drift = 0, []
        for i in (0, 1):
            slope = np.diff(value, axis=i) / axes[i][1]
            ahead, behind = (np.insert(slope, end, 0, axis=i) for end in (len(axes[i]) - 1, 0))
            most = np.where(x[i] > 0, MAX_CATCH, 0)
            still = np.clip(growth[i], 0, most)
            options = (
                np.minimum(best_catch(i, ahead, x[1]), still),
                np.clip(best_catch(i, behind, x[1]), still, most),
            )
            gains = [
                profit(i, u, x[1]) + (growth[i] - u) * np.where(growth[i] > u, ahead, behind)
                for u in options
            ]
            catch = np.where(gains[0] >= gains[1], *options)
            reward, drift = reward + profit(i, catch, x[1]).ravel(), [*drift, growth[i] - catch]
        matrix = (
            DISCOUNT * sparse.eye_array(value.size) - upwind_generator(axes, drift) - noise
        ).tocsc()
        if abs(matrix @ value.ravel() - reward).max() <= tol * DISCOUNT * value.max():
            return value
        value = splu(matrix).solve(reward).reshape(value.shape)
    raise RuntimeError("policy iteration did not converge")


def discrete_dp_steady_state(axes, levels, start):
    """QuantEcon's policy iteration on the upwind chain, with `levels` catches of each stock."""
    from quantecon.markov import DiscreteDP

    x = mesh(axes)
    growth, size = two_species_growth(*x), x[0].size
    actions = list(itertools.product(np.linspace(0, 1000, levels), repeat=2))
    pace = sum((abs(g).max() + 1000) / axis[1] for g, axis in zip(growth, axes, strict=True))
    rewards, moves = [], []
    for action in actions:
        catch = [u * (stock > 0) for u, stock in zip(action, x, strict=True)]
        rewards.append(
            (profit(0, catch[0], x[1]) + profit(1, catch[1], x[1])).ravel() / (pace + DISCOUNT)
        )
        drift = [g - u for g, u in zip(growth, catch, strict=True)]
        moves.append(sparse.eye_array(size) + upwind_generator(axes, drift) / pace)
    order = np.arange(size * len(actions)).reshape(len(actions), size).T.ravel()
    matrix = sparse.csr_matrix(sparse.vstack(moves).tocsr()[order])
    problem = DiscreteDP(
        np.ravel(rewards)[order], matrix, pace / (pace + DISCOUNT), order % size, order // size
    )
    catches = np.array(actions)[problem.solve(method="policy_iteration").sigma]
    policy, state = RegularGridInterpolator(axes, catches.reshape(*x[0].shape, 2)), np.array(start)
    for _ in range(300):
        state = state + 0.1 * (np.array(two_species_growth(*state)) - policy(state)[0])
    return state


def monte_carlo(axes, catches, noise, start, replicates, years, step=0.02):
    """Present values by Euler-Maruyama, with all replicates in one array."""
    policy, random = RegularGridInterpolator(axes, catches), np.random.default_rng(0)
    x, value, top = np.tile(start, (replicates, 1)), 0, [axis[-1] for axis in axes]
    for count in range(round(years / step)):
        growth = np.stack(two_species_growth(*x.T), axis=1)
        catch = np.clip(x / step + growth, 0, policy(np.minimum(x, top)))
        flow = profit(0, catch[:, 0], x[:, 1]) + profit(1, catch[:, 1], x[:, 1])
        value += step * np.exp(-DISCOUNT * step * (count + 0.5)) * flow
        shock = (
            np.sqrt(step)
            * random.standard_normal((replicates, len(noise[0])))
            @ np.transpose(noise)
        )
        x = np.maximum(x + step * (growth - catch) + x * shock, 0)
    return value
