"""Recover the discount rate and the cost behind observed quotas, by gradient through `solve`."""

import jax.numpy as jnp

import jaxfish as jf

truth = jf.models.Schaefer(discount=0.12, cost=1500.0, demand_slope=0.02)
grid = jf.Grid.uniform([0.0], [1200.0], [241])
stocks = jnp.linspace(300.0, 1000.0, 15)[:, None]
observed = jf.solve(truth, grid).policy(stocks)


def loss(model):
    return jnp.mean((jf.solve(model, grid).policy(stocks) - observed) ** 2)


guess = truth.replace(discount=0.05, cost=800.0)
found = jf.calibration.descend(loss, guess, free=["discount", "cost"], steps=1200).result
print(f"discount {found.discount:.4f}, cost {found.cost:.0f}")
