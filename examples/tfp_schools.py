"""The evidence of the eight schools model, from TensorFlow Probability on JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc

tfd = tfp.distributions

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
zero = jnp.zeros(())  # TFP takes a distribution's dtype from its parameters


@tfd.JointDistributionCoroutineAutoBatched
def model():
    mu = yield tfd.Normal(zero, 5, name="mu")
    tau = yield tfd.HalfCauchy(zero, 5, name="tau")
    z = yield tfd.Normal(jnp.zeros(8), 1, name="z")
    yield tfd.Normal(mu + tau * z, jnp.asarray(errors), name="effects")


pinned = model.experimental_pin(effects=jnp.asarray(effects))


@jax.jit
def sample(key):
    start_key, chain_key = jax.random.split(key)
    kernel = tfp.mcmc.TransformedTransitionKernel(
        tfp.mcmc.HamiltonianMonteCarlo(pinned.unnormalized_log_prob, 0.15, num_leapfrog_steps=12),
        pinned.experimental_default_event_space_bijector(),
    )
    start = pinned.sample_unpinned(4, seed=start_key)._replace(tau=jnp.ones(4))
    return tfp.mcmc.sample_chain(
        1000,
        start,
        kernel=kernel,
        num_burnin_steps=500,
        num_steps_between_results=4,
        trace_fn=None,
        seed=chain_key,
    )


draws = sample(jax.random.key(0))

result = jc.evidence(jax.random.key(1), jc.from_tfp(pinned, draws))
print(result)
