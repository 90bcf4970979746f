"""Problems drawn at random, and the verdict on the solver's answer to each.

Every choice is a traced number, so that a whole family shares one compiled program. For a long run:

    python -m tests.control.hjb.drawn one 0 2000
"""

import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from tests.control.hjb import brute_force

TOLERANCE = 0.005
GROWTHS = ("logistic", "gompertz", "allee", "pella", "exhaustible", "inflow")
SINGULAR = ("log", "crra", "guarded log", "guarded crra")
REWARDS = (
    *("quadratic", "root", "linear", "capped"),  # concave
    *("s-shaped", "scale economies", "fixed cost", "bonus"),  # convex, and then concave
    *("two peaks", "ripples"),
    *SINGULAR,
)


def pick(xp, number, options):
    return xp.select([number == k for k in range(len(options))], options)


def growth(xp, law, s):
    """The growth of a stock that is `s` times its capacity."""
    gompertz = -s * xp.log(xp.maximum(s, 1e-9))
    laws = [s * (1 - s), gompertz, 3 * s * (s - 0.2) * (1 - s), s * (1 - s**3), 0 * s, (1 - s) / 3]
    return pick(xp, law, laws)


def utility(xp, kind, c, a, b):
    """The reward of a catch `c`, near 0.2 in a typical fishery. `a` and `b` are from 0 to 1."""

    def peak(at, width):
        return xp.exp(-(((c - at) / width) ** 2))

    aversion, guard, knee = 1.5 + 6 * a, 10 ** (-9 + 6 * b), 0.03 + 0.3 * a
    return pick(
        xp,
        kind,
        [
            c - (0.3 + 3 * a) * c**2,
            c ** (0.2 + 0.6 * a),
            c,
            xp.minimum(c, knee) - 0.1 * b * c,
            c**2 / (knee**2 + c**2) - 0.5 * b * c,
            c - c**2 - (0.1 + 0.25 * a) * xp.sqrt(c),
            c - c**2 - xp.where(c > 0, 0.01 + 0.15 * a, 0),
            c - 2 * c**2 + xp.where(c > knee, 0.2 * b, 0),
            (0.2 + 0.6 * b) * peak(0.05, 0.03 + 0.07 * b) + peak(0.15 + 0.5 * a, 0.01 + 0.09 * b),
            c - c**2 + 0.05 * b * xp.sin((20 + 100 * a) * c) ** 2,
            xp.log(c),
            c ** (1 - aversion) / (1 - aversion),
            xp.log(xp.maximum(c, guard)),
            -((c + guard) ** -(0.5 + a)),
        ],
    )


class Fishery(jf.ControlProblem):
    """One stock. The formulas take `xp`, so that brute force can run them in NumPy."""

    law: float
    kind: float
    rate: float
    capacity: float
    price: float
    a: float
    b: float
    cost: float
    most: float
    per_stock: float
    volatility: float
    discount: float

    def catch(self, xp, s, v):
        return v

    def rates(self, xp, x, u):
        s, v = x / self.capacity, u / self.capacity
        catch = self.catch(xp, s, v)
        profit = utility(xp, self.kind, catch, self.a, self.b) - self.cost * v / (s + 0.05)
        return self.capacity * (self.rate * growth(xp, self.law, s) - catch), self.price * profit

    def limit(self, xp, x):
        return self.most * xp.where(self.per_stock > 0, x, self.capacity)

    def drift(self, x, u):
        return self.rates(jnp, x, u)[0]

    def reward(self, x, u):
        return self.rates(jnp, x[0], u[0])[1]

    def control_bounds(self, x):
        return jnp.zeros(1), self.limit(jnp, x)


class Noisy(Fishery):
    def diffusion(self, x):
        return self.volatility * x[:, None]


class Crowded(Fishery):
    """Boats get in each other's way, so that the catch rises with the effort and then falls."""

    def catch(self, xp, s, v):
        return 3 * s * v / (1 + (2 * v) ** 2)


def one_stock(random):
    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    family = random.choice([Fishery, Noisy, Crowded], p=[0.6, 0.2, 0.2])
    kind = random.choice(REWARDS)
    # Minus infinity for ever is no value, so an unguarded singularity needs a stock that grows.
    is_bare = kind in ("log", "crra")
    law = random.choice(("logistic", "gompertz", "pella", "inflow") if is_bare else GROWTHS)
    is_unbounded = random.random() < (0.1 if kind == "linear" else 0.35)
    capacity = between(1e-3, 1e9)
    problem = family(
        law=float(GROWTHS.index(law)),
        kind=float(REWARDS.index(kind)),
        rate=between(0.1, 2),
        capacity=capacity,
        price=between(1e-3, 1e9),
        a=random.random(),
        b=random.random(),
        cost=between(0.003, 0.2) * (family is Crowded or random.random() < 0.4),
        most=np.inf if is_unbounded else between(0.3, 30),
        per_stock=float(not is_unbounded and random.random() < 0.5),
        volatility=between(0.03, 0.4) * (family is Noisy),
        discount=between(0.01, 0.5),
    )
    lowest = between(1e-3, 0.1) if is_bare or random.random() < 0.2 else 0.0
    return problem, [capacity * np.linspace(lowest, random.uniform(1.1, 2), 61)]


def one_stock_table(problem, axes, u):
    x = axes[0][:, None]
    drift, reward = problem.rates(np, x, u)
    return brute_force.table(axes, [drift], reward, [(problem.volatility * x) ** 2])


def one_stock_optimum(problem, axes, fineness):
    """Over 3,000 controls or more at each node, and then again with 400 more around the best."""
    x, capacity = axes[0][:, None], problem.capacity
    top = np.minimum(problem.limit(np, x), 1e5 * capacity) + 0 * x
    even = np.minimum(top, 3 * capacity) * np.linspace(0, 1, 2000 * fineness**2)
    resting = np.clip(capacity * problem.rate * growth(np, problem.law, x / capacity), 0, top)
    u, value = np.hstack([even, top * np.geomspace(1e-13, 1, 1000), resting * (1 - 1e-14)]), None
    for width in (0.03, 2e-4, 0):
        options = one_stock_table(problem, axes, u)
        value, best = brute_force.optimum(options, (len(x),), problem.discount, value)
        around = np.take_along_axis(u, best[:, None], 1) * (1 + width * np.linspace(-1, 1, 200))
        u = np.hstack([u, np.minimum(around, top)])
    return value


class TwoStocks(jf.ControlProblem):
    """Prey and predator. Their catches share a market, and perhaps a joint limit."""

    kind: float
    predation: float
    capacity: float
    price: float
    a: float
    b: float
    bycatch: float
    cap: float
    cliff: float
    slope: float
    discount: float

    def profit(self, xp, catches):
        total = catches[0] + catches[1]
        own = catches[0] * (0.2 - catches[0] / 2) + catches[1] * (0.4 - catches[1])
        over = xp.where(total > self.cap, self.cliff + self.slope * (total - self.cap), 0)
        return utility(xp, self.kind, total, self.a, self.b) + own - over

    def rates(self, xp, x, u):
        (prey, predator), (first, second) = ([e / self.capacity for e in v] for v in (x, u))
        eaten = self.predation * prey * predator
        drifts = [
            prey * (1 - prey) - eaten - first - self.bycatch * second * prey,
            0.5 * predator * (1 - predator) + 0.2 * eaten - second,
        ]
        return [self.capacity * d for d in drifts], self.price * self.profit(xp, (first, second))

    def drift(self, x, u):
        return jnp.stack(self.rates(jnp, x, u)[0])

    def reward(self, x, u):
        return self.rates(jnp, x, u)[1]

    def control_bounds(self, x):
        return jnp.zeros(2), x


class SmoothTwoStocks(TwoStocks):
    """With no kink in its code, this is scanned only if the audit has a doubt."""

    def profit(self, xp, catches):
        total = catches[0] + catches[1]
        saturating = self.b * total**2 / (0.01 + 0.1 * self.a + total**2)
        own = catches[0] * (0.2 - catches[0] / 2) + catches[1] * (0.4 - catches[1])
        return own + total - total**2 + (self.kind % 2) * saturating


def two_stocks(random):
    family = random.choice([TwoStocks, SmoothTwoStocks], p=[0.7, 0.3])
    capacity, limit = 10 ** random.uniform(-3, 9), random.choice(["none", "cliff", "slope"])
    kinds = [k for k, name in enumerate(REWARDS) if name not in ("log", "crra")]
    problem = family(
        kind=float(random.choice(kinds)),
        predation=random.uniform(0, 0.8),
        capacity=capacity,
        price=10 ** random.uniform(-3, 9),
        a=random.random(),
        b=random.random(),
        bycatch=random.uniform(0, 1) * (random.random() < 0.5),
        cap=random.uniform(0.1, 0.5),
        cliff=100.0 * (limit == "cliff"),
        slope=20.0 * (limit == "slope"),
        discount=random.uniform(0.03, 0.3),
    )
    return problem, [capacity * np.linspace(0, 1.3, 11), capacity * np.linspace(0, 1.5, 11)]


def _nodes(axes):
    return [entry.reshape(-1, 1) for entry in np.meshgrid(*axes, indexing="ij")]


def two_stocks_table(problem, axes, first, second):
    drifts, reward = problem.rates(np, _nodes(axes), (first, second))
    return brute_force.table(axes, drifts, reward)


def two_stocks_optimum(problem, axes, fineness):
    """Over 61 × 61 pairs of controls or more, and then with ever closer clouds around the best."""
    tops, shape, value = _nodes(axes), tuple(map(len, axes)), None
    shares = np.meshgrid(*[np.linspace(0, 1, 60 * fineness + 1) ** 1.5] * 2)
    u = coarse = [top * share.ravel() for top, share in zip(tops, shares, strict=True)]
    cloud = np.hstack([np.zeros((2, 1)), np.random.default_rng(0).uniform(-1, 1, (2, 1500))])
    for width in np.geomspace(0.1, 1e-4, 10):
        options = two_stocks_table(problem, axes, *u)
        value, best = brute_force.optimum(options, shape, problem.discount, value)
        u = [
            np.hstack([wide, np.clip(np.take_along_axis(v, best[:, None], 1) + near * top, 0, top)])
            for v, wide, near, top in zip(u, coarse, width * cloud, tops, strict=True)
        ]
    return value


FAMILIES = {
    "one": (one_stock, one_stock_optimum),
    "two": (two_stocks, two_stocks_optimum),
}


def verdict(family, seed):
    """ "right", "loud" or "wrong", and why. Odd seeds are solved in float32."""
    draw, optimum = FAMILIES[family]
    problem, axes = draw(np.random.default_rng(seed))
    with jax.enable_x64(seed % 2 == 0), warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.GridWarning)  # brute force has the same edges
        try:
            solution = jf.solve(problem, jf.Grid(axes), scheme=jf.MarkovChain(noise_reach=1))
        except (ValueError, jf.ConvergenceError) as error:
            return "loud", str(error)
    found = np.asarray(solution.value.values, float)
    for fineness in (1, 3):
        with np.errstate(all="ignore"):
            right = optimum(problem, axes, fineness)
        error = brute_force.worst_error(found.ravel(), right, found.shape)
        # If the solver did better, brute force may have stepped over the edge of a cliff.
        if error <= TOLERANCE or found.sum() < right.sum():
            break
    return "right" if error <= TOLERANCE else "wrong", f"an error of {error:.1e}"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[2:])):
        outcome, reason = verdict(sys.argv[1], seed)
        counts[outcome] += 1
        if outcome != "right":
            print(seed, outcome, reason, flush=True)
    print(dict(counts))
