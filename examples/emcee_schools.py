"""The evidence of the eight schools model, from emcee and a density in plain NumPy."""

import emcee
import jax
import numpy as np

import jaxcopula as jc

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def normal(x, mean, scale):
    return -(((x - mean) / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))


def log_density(points):
    """Each row is (mu, tau, z[0], ..., z[7]). Every constant is kept."""
    mu, tau, z = points[:, :1], points[:, 1:2], points[:, 2:]
    half_cauchy = np.where(tau > 0, np.log(2 / (5 * np.pi)) - np.log1p((tau / 5) ** 2), -np.inf)
    schools = normal(z, 0, 1) + normal(effects, mu + tau * z, errors)
    return (normal(mu, 0, 5) + half_cauchy)[:, 0] + schools.sum(axis=1)


random = np.random.RandomState(0)
start = emcee.State(random.uniform(0.5, 1.5, (40, 10)), random_state=random.get_state())
sampler = emcee.EnsembleSampler(40, 10, log_density, vectorize=True)
sampler.run_mcmc(start, 12_000)
draws = sampler.get_chain(discard=2000, thin=100).swapaxes(0, 1)  # (walker, draw, parameter)

bounds = [(None, None), (0, None)] + [(None, None)] * 8
posterior = jc.from_callable(log_density, draws, batch_ndims=2, bounds=bounds, vectorized=True)
result = jc.evidence(jax.random.key(0), posterior)
print(result)
