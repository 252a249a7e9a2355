"""The evidence of the eight schools model, from the weighted particles of BlackJAX's SMC."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import jaxcopula as jc

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
count = 4000


def log_prior(x):  # x is mu, log tau, and eight standardised effects
    half_cauchy = jnp.log(2) + cauchy.logpdf(jnp.exp(x[1]), 0, 5) + x[1]
    return norm.logpdf(x[0], 0, 5) + half_cauchy + norm.logpdf(x[2:]).sum()


def log_likelihood(x):
    return norm.logpdf(effects, x[0] + jnp.exp(x[1]) * x[2:], errors).sum()


rng = np.random.default_rng(0)
log_tau = np.log(5 * np.abs(rng.standard_cauchy(count)))
from_prior = np.column_stack([rng.normal(0, 5, count), log_tau, rng.normal(size=(count, 8))])

moves = {"step_size": 0.2, "inverse_mass_matrix": from_prior.var(0), "num_integration_steps": 8}
smc = blackjax.adaptive_tempered_smc(
    log_prior,
    log_likelihood,
    blackjax.hmc.build_kernel(),
    blackjax.hmc.init,
    blackjax.smc.extend_params(moves),
    blackjax.smc.resampling.systematic,
    target_ess=0.7,
    num_mcmc_steps=5,
)
state, key, step = smc.init(jnp.asarray(from_prior)), jax.random.key(0), jax.jit(smc.step)
while state.tempering_param < 1:
    key, step_key = jax.random.split(key)
    state, _ = step(step_key, state)

posterior = jc.from_draws(
    lambda x: log_prior(x) + log_likelihood(x), state.particles, log_weights=jnp.log(state.weights)
)
result = jc.evidence(jax.random.key(1), posterior)
print(result)
