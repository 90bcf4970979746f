"""Train a small network as a policy through `simulate`, and compare it with the grid optimum."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxfish as jf

model = jf.models.Schaefer(discount=0.1, cost=1500.0, demand_slope=0.02, noise=0.15)
starts = jnp.array([[200.0], [600.0], [1000.0]])


class Policy(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, stock):
        return stock * jax.nn.sigmoid(self.network(stock / 500 - 1) - 1.5)


def loss(policy, key):
    paths = jf.simulate(model, policy, starts, years=60, replicates=8, step=0.2, key=key)
    return -paths.present_value.mean() / 1000


untrained = Policy(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0)))
adam = optax.adam(optax.cosine_decay_schedule(0.05, 300))
trained = jf.calibration.descend(
    loss, untrained, optimizer=adam, steps=300, key=jax.random.key(1)
).result

optimum = jf.solve(model).value(starts).mean()
before, after = (
    jf.policy_value(model, policy)(starts).mean() / optimum for policy in (untrained, trained)
)
print(f"The network earns {before:.1%} of the optimum before training, and {after:.1%} after.")
