"""The functions behind the checkpoints that releases wrote, under JAX 0.10.2.

`checkpoints_of_0.1.0/` is in format 1, from c844985. `checkpoints_of_format_2/` is from 80e956b.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxcopula as jc
from jaxcopula.studies._tables import skewt
from jaxcopula.studies._tables.run import run_study

KEY = jax.random.key(7)


def plain(key):
    return {"x": jax.random.normal(key, (2,)), "more": (key, jax.random.uniform(key) < 0.5)}


def _posterior(key, prior_sd):
    """A normal mean, given one simulated observation."""
    data_key, draws_key = jax.random.split(key)
    y = jax.random.normal(data_key)
    variance = 1 / (1 + prior_sd**-2)
    draws = variance * y + jnp.sqrt(variance) * jax.random.normal(draws_key, (400,))
    return jc.from_draws(lambda x: norm.logpdf(x, 0, prior_sd) + norm.logpdf(y, x), draws)


def quick_fit(prior_sd):
    prior_sd = jnp.asarray(np.float64(prior_sd))
    return lambda key: (jc.laplace_metropolis(key, _posterior(key, prior_sd)), jnp.int32(3))


def trained_fit(prior_sd):
    def fit(key):
        result = jc.evidence(key, _posterior(key, prior_sd), num_proposals=1024)
        return {"whole": result, "number": result.log_evidence}

    prior_sd = jnp.asarray(np.float64(prior_sd))
    return fit


COUNTS = 12, 9


def less_one(key, n, k):
    """80e956b gave this and `less_k` the same digest."""
    return (n - 1) * jax.random.uniform(key)


def less_k(key, n, k):
    return (n - k) * jax.random.uniform(key)


def study(folder, count):
    one_cell = dataclasses.replace(skewt.STUDY, cells=lambda: skewt.STUDY.cells()[:1])
    return run_study(one_cell, num_replicates=count, seed=0, labels=["L2"], checkpoints=folder)
