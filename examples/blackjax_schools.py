"""The evidence of the eight schools model, from BlackJAX's NUTS."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import jaxcopula as jc

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_density(position):
    """The density that is sampled, so it has the Jacobian of log_tau. Every constant is kept."""
    mu, log_tau, z = position["mu"], position["log_tau"], position["z"]
    tau = jnp.exp(log_tau)
    half_cauchy = jnp.log(2) + cauchy.logpdf(tau, 0, 5) + log_tau
    prior = norm.logpdf(mu, 0, 5) + half_cauchy + norm.logpdf(z).sum()
    return prior + norm.logpdf(effects, mu + tau * z, errors).sum()


def run_chain(key):
    warmup_key, sampling_key = jax.random.split(key)
    start = {"mu": jnp.zeros(()), "log_tau": jnp.zeros(()), "z": jnp.zeros(8)}
    warmup = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.95)
    (state, parameters), _ = warmup.run(warmup_key, start, num_steps=500)
    nuts = blackjax.nuts(log_density, **parameters)

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(sampling_key, 1000))[1]


draws = jax.jit(jax.vmap(run_chain))(jax.random.split(jax.random.key(0), 4))

posterior = jc.from_draws(log_density, draws, batch_ndims=2)
result = jc.evidence(jax.random.key(1), posterior)
print(result)
