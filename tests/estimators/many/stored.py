"""The calls behind `checkpoints_of_6ba569f/`, which that release wrote in float32.

`python -m tests.estimators.many.stored FOLDER` writes them with whichever release is imported.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm

import jaxcopula as jc

DATA = np.array([[0.1, 0.9, 1.1], [-2.3, -1.4, -2.2], [3.1, 2.7, 4.3], [0.2, -0.6, 0.3]])
RAGGED = [DATA[0], DATA[1, :2], DATA[2, :1]]


def normal_mean(scale):
    def log_joint(mean, y, mask):
        return norm.logpdf(mean, 0, scale) + jnp.sum(jnp.where(mask, norm.logpdf(y, mean), 0))

    def build(y, mask=True):
        return jc.from_logdensity(
            log_joint, 0.0, (y, mask), prior_sampler=lambda key: scale * jax.random.normal(key)
        )

    return build


def loop(folder, scale=2.0, **options):
    return jc.evidence_many(
        jax.random.key(7), normal_mean(scale), DATA, checkpoint=folder, **options
    )


def batches(folder, scale=2.0, **options):
    return loop(folder, scale, batch_size=2, **options)


def padded(folder, scale=2.0):
    return jc.evidence_many(jax.random.key(7), normal_mean(scale), RAGGED, checkpoint=folder)


def _effect(scale):
    mean = numpyro.sample("mean", dist.Normal(0, scale)) if scale else 0.0
    numpyro.sample("y", dist.Normal(mean).expand([3]))


def study(folder, scale=2.0):
    models = {"null": functools.partial(_effect, 0), "effect": functools.partial(_effect, scale)}
    return jc.simulate(jax.random.key(7), models, 4, checkpoint=folder)


if __name__ == "__main__":
    for call in loop, batches, padded, study:
        found = call(Path(sys.argv[1]) / call.__name__)
        jc.save(Path(sys.argv[1]) / f"{call.__name__}.json", getattr(found, "results", found))
