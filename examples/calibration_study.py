"""A whole simulation study in one call: data, draws and Bayes factors, with no MCMC.

Half of the data sets come from each of two models. If the evidences are right, then each model's
posterior probability averages its prior probability, one half.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

import jaxcopula as jc

COUNTS = (1, 2)


def clumps(count, y=None):
    """With two clumps the posterior has two modes, one for each labelling."""
    means = numpyro.sample("means", dist.Normal(0, 2).expand([count]))
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=jnp.zeros(count)), dist.Normal(means))
    return numpyro.sample("y", mixture.expand([10]), obs=y)


def analyse(key, y):
    one, two = (
        jc.evidence(jax.random.fold_in(key, count), jc.from_numpyro(clumps, None, (count, y)))
        for count in COUNTS
    )
    return {
        "y": y,
        "log_bayes_factor": two.log_evidence - one.log_evidence,
        "reliable": one.reliable & two.reliable,
    }


def experiment(key):
    """One data set from each model."""
    data_keys, keys = jax.random.split(key, (2, 2))
    y = [handlers.seed(clumps, key)(count) for key, count in zip(data_keys, COUNTS, strict=True)]
    return jax.lax.map(lambda pair: analyse(*pair), (keys, jnp.stack(y)))


if __name__ == "__main__":
    study = jc.replicate(jax.random.key(0), experiment, 100)
    pairs = np.mean(jax.nn.sigmoid(study["log_bayes_factor"]), axis=1)
    print(f"{study['reliable'].sum()} of {study['reliable'].size} Bayes factors are reliable")
    print(f"Mean probability of two clumps: {pairs.mean():.3f} +/- {pairs.std() / 10:.3f}")
