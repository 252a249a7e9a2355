"""Does a turtle's clutch affect its survival? Two NumPyro fits and their Bayes factor."""

from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.infer import MCMC, NUTS

import jaxcopula as jc

with (files("jaxcopula.studies") / "data/turtles.csv").open() as file:
    survived, weight, clutch = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
data = weight, clutch.astype(int) - 1, survived


def probit(score, survived):
    logits = log_ndtr(score) - log_ndtr(-score)
    numpyro.sample("survived", dist.Bernoulli(logits=logits), obs=survived)


def weight_only(weight, clutch, survived):
    a = numpyro.sample("a", dist.Normal(0, np.sqrt(10)).expand([2]))
    probit(a[0] + a[1] * weight, survived)


def with_clutch(weight, clutch, survived):
    a = numpyro.sample("a", dist.Normal(0, np.sqrt(10)).expand([2]))
    # The odds of a uniform share have the density (1 + variance)^-2.
    share = numpyro.sample("share", dist.Uniform())
    effects = numpyro.sample("effects", dist.Normal().expand([clutch.max() + 1]))
    probit(a[0] + a[1] * weight + jnp.sqrt(share / (1 - share)) * effects[clutch], survived)


results = {}
for seed, model in enumerate([weight_only, with_clutch]):
    sampling_key, evidence_key = jax.random.split(jax.random.key(seed))
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(sampling_key, *data)
    posterior = jc.from_numpyro(model, mcmc, model_args=data)
    results[model.__name__] = jc.evidence(evidence_key, posterior)

print(jc.compare(results))
print(jc.bayes_factor(results["weight_only"], results["with_clutch"]))
