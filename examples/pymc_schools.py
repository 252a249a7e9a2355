"""The evidence of the eight schools model, from PyMC."""

import jax
import numpy as np
import pymc as pm

import jaxcopula as jc

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

with pm.Model() as model:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    z = pm.Normal("z", shape=8)
    pm.Normal("effects", mu + tau * z, errors, observed=effects)
    # Any of PyMC's samplers will do.
    idata = pm.sample(
        chains=4, target_accept=0.95, nuts_sampler="numpyro", random_seed=0, progressbar=False
    )

result = jc.evidence(jax.random.key(0), jc.from_pymc(model, idata))
print(result)
