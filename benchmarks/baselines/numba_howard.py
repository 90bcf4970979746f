"""The speed to beat: the three-species problem in specialised, compiled loops.

Upwind Markov chain, policy iteration from coarse grids to fine, Gauss-Seidel sweeps
in alternating directions, float64. As a script it needs neither JAX nor jaxfish:

    python numba_howard.py [NODES_PER_AXIS]
"""

import sys

import numba
import numpy as np
from scipy.ndimage import map_coordinates, zoom

UPPER = (10000.0, 6000.0, 8000.0)  # capelin, cod, herring in thousand tonnes
MAX_CATCH = 3000.0
STEADY_STATE = (2820.9, 3198.2, 1947.1)
jit = numba.njit(fastmath=True, inline="always")


@jit
def growth(x, y, z):
    return (
        x * (1.851524 - 0.000233 * x - 0.000211 * (y + z)),
        y * (0.548985 - 0.000172 * y + 1.26e-6 * (1 + x) * np.sqrt(z)),
        z * (1380.662 / (100 + x + y) - 0.000131 * z + 0.002591 * x / (1 + z)) + 50,
    )


@jit
def profit(axis, catch, cod):
    if axis == 0:
        return 0.6 * catch - 0.07 * (0.6 * catch) ** 1.4
    return (12.65 - 0.00839 * catch) * 0.5 * catch - 5848.1 / cod * (0.5 * catch) ** 1.1


@jit
def best_catch(axis, shadow_price, cod):
    if axis == 0:
        root = max(1 - shadow_price / 0.6, 0.0) / 0.098
        return root * root * np.sqrt(root) / 0.6
    margin, cost = 6.325 - shadow_price, 1.1 * 5848.1 * 0.5**1.1 / cod
    if margin <= 0:
        return 0.0
    # Newton on w = catch ** 0.1, from above the root, where it is monotone.
    w = min(margin / cost, 2.3)
    for _ in range(30):
        w9 = w**9
        step = (margin - 0.00839 * w9 * w - cost * w) / (0.0839 * w9 + cost)
        w += step
        if abs(step) < 1e-7:
            break
    return w**10


@jit
def choose(axis, surplus, forward, backward, cod):
    """Profit and net drift of the best catch, with the slope taken upwind."""
    if surplus > 0:
        catch = best_catch(axis, forward, cod)
        rising = min(catch, surplus, MAX_CATCH)
        up = profit(axis, rising, cod)
        if catch < surplus and backward >= forward:
            return up, surplus - rising
    else:
        rising, up = 0.0, -1e30
    falling = min(max(best_catch(axis, backward, cod), surplus), MAX_CATCH)
    down = profit(axis, falling, cod)
    if up + (surplus - rising) * forward >= down + (surplus - falling) * backward:
        return up, surplus - rising
    return down, surplus - falling


@numba.njit(fastmath=True, parallel=True)
def improve(value, discount, chain):
    """Fill `chain` with the greedy policy's chain; return the largest HJB residual."""
    n = value.shape[0]
    hx, hy, hz = UPPER[0] / (n - 1), UPPER[1] / (n - 1), UPPER[2] / (n - 1)
    worst = np.zeros(n)
    for i in numba.prange(n):
        for j in range(n):
            for k in range(n):
                v = value[i, j, k]
                xf, xb = value[min(i + 1, n - 1), j, k] - v, v - value[max(i - 1, 0), j, k]
                yf, yb = value[i, min(j + 1, n - 1), k] - v, v - value[i, max(j - 1, 0), k]
                zf, zb = value[i, j, min(k + 1, n - 1)] - v, v - value[i, j, max(k - 1, 0)]
                a, b, c = growth(i * hx, j * hy, k * hz)
                capelin = cod = 0.0
                if i > 0:
                    capelin, a = choose(0, a, xf / hx, xb / hx, 1.0)
                if j > 0:
                    cod, b = choose(1, b, yf / hy, yb / hy, j * hy)
                a = 0.0 if i == n - 1 and a > 0 else a / hx
                b = 0.0 if j == n - 1 and b > 0 else b / hy
                c = 0.0 if k == n - 1 and c > 0 else c / hz
                flow = a * (xf if a > 0 else xb) + b * (yf if b > 0 else yb)
                flow += c * (zf if c > 0 else zb)
                worst[i] = max(worst[i], abs(capelin + cod + flow - discount * v))
                stay = 1 / (discount + abs(a) + abs(b) + abs(c))
                chain[i, j, k, 0] = (capelin + cod) * stay
                chain[i, j, k, 1] = a * stay
                chain[i, j, k, 2] = b * stay
                chain[i, j, k, 3] = c * stay
    return worst.max()


@numba.njit(fastmath=True)
def sweep(value, chain, count):
    n = value.shape[0]
    for order in range(count):
        for a in range(n):
            i = a if order & 1 else n - 1 - a
            for b in range(n):
                j = b if order & 2 else n - 1 - b
                for c in range(n):
                    k = c if order & 4 else n - 1 - c
                    p, q, r = chain[i, j, k, 1], chain[i, j, k, 2], chain[i, j, k, 3]
                    value[i, j, k] = (
                        chain[i, j, k, 0]
                        + abs(p) * value[i + (p > 0) - (p < 0), j, k]
                        + abs(q) * value[i, j + (q > 0) - (q < 0), k]
                        + abs(r) * value[i, j, k + (r > 0) - (r < 0)]
                    )


def solve(nodes: int, discount: float = 0.05, tol: float = 1e-6) -> np.ndarray:
    """The value on a uniform grid, to max |HJB residual| <= tol * discount * max |V|."""
    if nodes <= 16:
        value = np.zeros((nodes,) * 3)
    else:
        coarse = solve(nodes // 2 + 1, discount, tol)
        value = zoom(coarse, nodes / len(coarse), order=1, mode="nearest")
    chain = np.empty((*value.shape, 4))
    for _ in range(500):
        if improve(value, discount, chain) <= tol * discount * np.abs(value).max():
            return value
        sweep(value, chain, 24)
    raise RuntimeError(f"no convergence on {nodes} nodes per axis")


if __name__ == "__main__":
    nodes = int(sys.argv[1]) if len(sys.argv) > 1 else 101
    index = [[x / top * (nodes - 1)] for x, top in zip(STEADY_STATE, UPPER, strict=True)]
    print(map_coordinates(solve(nodes), index, order=1)[0])
