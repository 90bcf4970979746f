"""Sample a state-space fit's joint density with NUTS, as a check on Laplace's approximation.

It needs BlackJAX: pip install ".[sampling]"
"""

import blackjax
import jax
import numpy as np

import jaxfish as jf

# A sampler needs a proper posterior, which the vague default priors do not promise.
PRIORS = {
    "growth": (0.5, 0.5),
    "capacity": (4000.0, 0.5),
    "catchability": (1.0, 0.2),
    "noise": (0.1, 0.3),
    "index_noise": (0.1, 0.3),
    "catch_noise": (0.1, 0.3),
}


def sample(fit, key, draws=1000):
    """Draws of the parameters by name. The states are sampled with them."""

    def log_density(position):
        return fit.log_density(*position)

    warm_key, chain_key = jax.random.split(key)
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, settings), _ = warm_up.run(warm_key, fit.mode, num_steps=draws // 2)
    kernel = blackjax.nuts(log_density, **settings)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position[0]

    _, parameters = jax.lax.scan(step, state, jax.random.split(chain_key, draws))
    return fit.natural(parameters)


def cod_fit():
    history = jf.io.barents_sea_history()
    return jf.calibration.fit_state_space(
        jf.models.Schaefer(), history["cod_catch"], history["cod"], priors=PRIORS, steps_per_year=4
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fit = cod_fit()
    table, draws = fit.to_dataframe(), sample(fit, jax.random.key(0))
    table["posterior_median"] = [np.median(draws[name]) for name in fit.names]
    table["posterior_sd"] = [np.std(draws[name]) for name in fit.names]
    print(table.to_string())
