"""The recursion of a VPA: numbers and fishing mortality, backward along each year class."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.assessment.baranov import aged, ratio, share_caught
from jaxfish.core.errors import require_choice, require_count
from jaxfish.core.model import Scalar
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.power import expm1

Method = Literal["exact", "pope"]
PlusGroup = Literal["separate", "linked", "none"]

TRACE = 1e-9  # a catch or an F too small to matter, from which numbers can still be calculated
_SELECTION = 0.01, 3  # of an age in a pool, against the oldest; it is read from a single year
_HALLEY_STEPS = 3  # from Pope's F, these give ten digits for any F up to 10 and M up to 3
_NEWTON_STEPS = 5  # the same for the oldest groups together


class Cohorts(NamedTuple):
    """A stock's numbers and mortalities, as a VPA finds them.

    Attributes:
        numbers: on 1 January, in the unit of the catch, `(years, ages)`.
        fishing_mortality: F a year, `(years, ages)`.
        natural_mortality: M a year, `(years, ages)`.
    """

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]


class _Year(NamedTuple):
    """One year's inputs. `oldest_f` is None unless it was given."""

    catch: Float[Array, " age"]
    natural: Float[Array, " age"]
    oldest_f: Float[Array, ""] | None


class _Pool(NamedTuple):
    """Fish that reach a linked plus group uncaught, as in a closure, and so have no known age."""

    total: Float[Array, ""]
    ages: Bool[Array, " age"]


class _Stock(NamedTuple):
    """One year's result, which the year before starts from. F is assumed where it is unknown."""

    numbers: Float[Array, " age"]
    f: Float[Array, " age"]
    pool: _Pool | None = None


class Backward(eqx.Module):
    """The choices of a VPA. `vpa` explains them."""

    method: str = eqx.field(static=True, default="exact")
    plus_group: str = eqx.field(static=True, default="separate")
    oldest_ages: int = eqx.field(static=True, default=3)
    oldest_ratio: Scalar = 1.0
    oldest_f: Scalar | None = None
    plus_ratio: Scalar = 1.0

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("exact", "pope"))
        require_choice("plus_group", self.plus_group, ("separate", "linked", "none"))
        require_count("oldest_ages", self.oldest_ages)

    @property
    def has_plus_group(self) -> bool:
        return self.plus_group != "none"

    def oldest(self, ages: int) -> int:
        """The position of the oldest true age."""
        position = ages - 1 - self.has_plus_group
        if position < 1:
            raise ValueError(f"A VPA needs 2 or more true ages, but got {position + 1}.")
        return position

    def last_oldest_f(self) -> Array | None:
        """The last year's F at the oldest true age, if it was given."""
        return None if self.oldest_f is None else jnp.ravel(self.oldest_f)[-1]

    def run(self, catch: Array, natural: Array, terminal_f: Array) -> Cohorts:
        """A cell whose year class is never caught again is left without fish: see `completed`."""
        given = None if self.oldest_f is None else jnp.broadcast_to(self.oldest_f, len(catch))[:-1]

        def step(later: _Stock, year: _Year) -> tuple[_Stock, tuple[Array, Array]]:
            stock = self._year_before(later, year)
            return stock, (stock.numbers, stock.f)

        last = _Stock(ratio(catch[-1], share_caught(terminal_f, natural[-1])), terminal_f)
        if self.plus_group == "linked" and self.oldest_f is None:
            last = last._replace(pool=_Pool(0 * terminal_f[0], jnp.zeros_like(terminal_f, bool)))
        years = _Year(catch[:-1], natural[:-1], given)
        first, earlier = jax.lax.scan(step, last, years, reverse=True)
        numbers, f = earlier
        numbers = jnp.concatenate([numbers, last.numbers[None]])
        f = jnp.concatenate([f, last.f[None]])
        if first.pool is not None:
            numbers = numbers.at[0].add(_in_equilibrium(first.pool, natural[0]))
        return Cohorts(numbers, f, natural)

    def completed(self, cohorts: Cohorts, catch: Array) -> Cohorts:
        """F is 0 where nothing was caught, and fish that are never caught again live on."""
        numbers, f, natural = cohorts
        f = jnp.where(catch > 0, f, 0)

        def step(survivors: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            found, total = year
            now = jnp.where(found > 0, found, survivors)
            return aged(now * jnp.exp(-total), 0.0, self.has_plus_group), now

        _, numbers = jax.lax.scan(step, jnp.zeros_like(numbers[0]), (numbers, f + natural))
        return Cohorts(numbers, f, natural)

    def from_survivors(self, survivors: Array, catch: Array, natural: Array) -> tuple[Array, Array]:
        """The numbers at the start of a year, and its F."""
        half, per_survivor = jnp.exp(natural / 2), ratio(catch, survivors)
        f = jnp.log1p(per_survivor / half)
        if self.method == "pope":
            return (survivors * half + catch) * half, f
        for _ in range(_HALLEY_STEPS):  # on F (exp(Z) - 1) = Z catch / survivors
            lost = expm1(f + natural)
            residual = f * lost - per_survivor * (f + natural)
            slope, curvature = lost + f * (lost + 1) - per_survivor, (2 + f) * (lost + 1)
            f -= once(ratio(residual * slope, slope**2 - residual * curvature / 2))
        return survivors * jnp.exp(f + natural), f

    def _year_before(self, later: _Stock, year: _Year) -> _Stock:
        oldest = self.oldest(len(year.catch))
        catch, natural = year.catch[:oldest], year.natural[:oldest]
        survivors = later.numbers[1 : oldest + 1]
        numbers, f = self.from_survivors(survivors, catch, natural)

        # A year class that is never caught again gives no F, and borrows one.
        f = _nearest_known(f, otherwise=later.f[:oldest])
        numbers = jnp.where(survivors > 0, numbers, ratio(catch, share_caught(f, natural)))

        old_catch, old_natural = year.catch[oldest:], year.natural[oldest:]
        selection = jnp.array([1, self.plus_ratio], f.dtype)[: len(old_catch)]
        old_f = year.oldest_f
        if old_f is None:
            below = f[-1] if later.pool is not None else f[-self.oldest_ages :].mean()
            old_f = self.oldest_ratio * below
        old = ratio(old_catch, share_caught(old_f * selection, old_natural))
        by_rule = _Stock(jnp.append(numbers, old), jnp.append(f, old_f * selection))
        return by_rule if later.pool is None else self._linked(by_rule, later, later.pool, year)

    def _linked(self, by_rule: _Stock, later: _Stock, pool: _Pool, year: _Year) -> _Stock:
        """The year with one F for the oldest fish, at which they leave the next year's.

        Those are the two oldest groups, and the younger ones that a closure has joined to them.
        """
        catch, natural, age = year.catch, year.natural, jnp.arange(len(year.catch))
        joined = jnp.append(pool.ages[1:], True) | (age >= len(age) - 2)
        survivors = later.numbers[-1] + pool.total
        selection = jnp.clip(later.f / later.f[-2], *_SELECTION).at[-1].set(self.plus_ratio)
        caught = jnp.any(joined & (catch > 0))
        usable = caught & (survivors > 0)
        per_survivor = jnp.where(usable, joined * ratio(catch, survivors), 1)
        linked_f = selection * _f_to_leave(per_survivor, natural, selection)
        f = jnp.where(usable & joined, linked_f, by_rule.f)
        numbers = jnp.where(joined, ratio(catch, share_caught(f, natural)), by_rule.numbers)

        waits = ~caught & (survivors > 0)
        pool = _Pool(jnp.where(waits, survivors * jnp.exp(natural[-1]), 0), waits & joined)
        return _Stock(numbers, jnp.where(pool.ages, later.f, f), pool)


def _nearest_known(f: Array, otherwise: Array) -> Array:
    """Each F of 0 takes that of the nearest younger age with one, or else the nearest older."""
    known, below = f > 0, np.subtract.outer(np.arange(len(f)), np.arange(len(f)))
    distance = jnp.where(known[None], np.where(below >= 0, below, len(f) - below), 2 * len(f))
    # A sum over a mask, since an index would double the time of a tuning under `vmap`.
    nearest = distance == distance.min(axis=1, keepdims=True)
    return jnp.where(known.any(), jnp.sum(jnp.where(nearest, f[None], 0), axis=1), otherwise)


def _f_to_leave(per_survivor: Array, natural: Array, selection: Array) -> Array:
    """The factor on `selection` at which these catches at age leave one survivor in all."""

    def log_survivors(log_f: Array) -> Array:
        f = selection * jnp.exp(log_f)
        return jnp.log(jnp.sum(per_survivor * jnp.exp(-f - natural) / share_caught(f, natural)))

    def newton_step(_: int, log_f: Array) -> Array:
        residual, slope = jax.jvp(log_survivors, (log_f,), (jnp.ones_like(log_f),))
        return log_f - residual / slope

    popes = jnp.log1p(jnp.sum(per_survivor * jnp.exp(-natural / 2) / selection))
    return jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.log(popes)))


def _in_equilibrium(pool: _Pool, natural: Array) -> Array:
    """The pool by age, as natural mortality alone would spread it."""
    alive = pool.ages * jnp.exp(natural - jnp.cumsum(natural))
    alive = alive.at[-1].divide(jnp.maximum(-expm1(-natural[-1]), TRACE))
    return alive * ratio(pool.total, alive.sum())
