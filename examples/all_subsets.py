"""Which risk factors predict a low birth weight? All 256 logistic regressions in one call.

A coefficient that is masked out of the likelihood keeps its prior, which integrates to 1. So every
model has the same shape, and `vmap` computes them all from one compilation.
"""

import itertools
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxcopula as jc

with (files("jaxcopula.studies") / "data/birthwt.csv").open() as file:
    births = np.genfromtxt(file, delimiter=",", names=True)
factors = {
    "age": births["age"],
    "weight": births["lwt"],
    "race": births["race"] > 1,
    "smoking": births["smoke"],
    "premature": births["ptl"] > 0,
    "hypertension": births["ht"],
    "irritability": births["ui"],
    "visits": births["ftv"],
}
design = np.column_stack(list(factors.values()))
design = (design - design.mean(axis=0)) / design.std(axis=0)
signs = 2 * births["low"] - 1


def log_density(position, mask):
    intercept, slopes = position
    logits = intercept + design @ (mask * slopes)
    prior = norm.logpdf(intercept, 0, 2.5) + norm.logpdf(slopes).sum()
    return prior + jax.nn.log_sigmoid(signs * logits).sum()


def evidence(mask):
    return jc.copula_laplace(jc.from_logdensity(log_density, (0.0, jnp.zeros(8)), args=(mask,)))


masks = np.array(list(itertools.product([0.0, 1.0], repeat=len(factors))))
results = jax.jit(jax.vmap(evidence))(masks)

names = [" + ".join(itertools.compress(factors, mask)) or "intercept only" for mask in masks]
comparison = jc.compare(results, names=names)
print(comparison)

print("\npredictor       probability  inclusion Bayes factor")
for factor, column in zip(factors, masks.T, strict=True):
    group = comparison.inclusion(itertools.compress(names, column))
    print(f"{factor:16}{group.probability:11.2f}{group.bayes_factor:24.2f}")
