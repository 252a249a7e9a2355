"""`sensitivity` over twenty prior scales, from a twentieth to 40 times the sampled one.

    python -m benchmarks.sensitivity [--models ...] [--seeds 4]

The first seed of each model is timed against one further NUTS run under another scale. The time
includes building the alternatives, and whatever `evidence` on the sampled model has not compiled.
"""

import argparse
import time
from importlib.resources import files

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxcopula as jc
from benchmarks.tables import markdown

SCALES = np.geomspace(1 / 20, 40, 20).tolist()
_LOGS, _STEP = np.linspace(-14, 9, 4601, retstep=True)
_RNG = np.random.default_rng(0)
_X = _RNG.normal(size=(50, 5)) @ np.triu(np.ones((5, 5)))
_Y = _X @ [1.0, -0.5, 0, 0, 0.3] + _RNG.normal(size=50)
_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
with (files("jaxcopula.studies") / "data/birthwt.csv").open() as file:
    _BIRTHS = np.genfromtxt(file, delimiter=",", names=True)


def regression(scale):
    slopes = numpyro.sample("slopes", dist.Normal(0, scale).expand([5]))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("y", dist.Normal(_X @ slopes, noise), obs=_Y)


def regression_truth(scale):
    values, vectors = np.linalg.eigh(scale**2 * _X @ _X.T)
    deviations = np.sqrt(np.maximum(values, 0) + np.exp(2 * _LOGS)[:, None])
    terms = stats.norm.logpdf(_Y @ vectors, 0, deviations).sum(axis=1)
    return special.logsumexp(terms + stats.halfnorm.logpdf(np.exp(_LOGS), 0, 2) + _LOGS, b=_STEP)


def schools(scale):
    mu, tau = (
        numpyro.sample("mu", dist.Normal(0, 5)),
        numpyro.sample("tau", dist.HalfCauchy(5 * scale)),
    )
    z = numpyro.sample("z", dist.Normal().expand([8]))
    numpyro.sample("y", dist.Normal(mu + tau * z, _ERRORS), obs=_EFFECTS)


def schools_truth(scale):
    variances = _ERRORS**2 + np.exp(2 * _LOGS)[:, None]
    precision, shift = 1 / 25 + np.sum(1 / variances, 1), np.sum(_EFFECTS / variances, 1)
    terms = stats.norm.logpdf(_EFFECTS, 0, np.sqrt(variances)).sum(axis=1)
    terms += shift**2 / precision / 2 - np.log(25 * precision) / 2
    prior = stats.halfcauchy.logpdf(np.exp(_LOGS), 0, 5 * scale) + _LOGS
    return special.logsumexp(terms + prior, b=_STEP)


def logistic(scale):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2.5))
    effect = numpyro.sample("effect", dist.Cauchy(0, scale))
    numpyro.sample(
        "low", dist.BernoulliLogits(intercept + effect * _BIRTHS["ht"]), obs=_BIRTHS["low"]
    )


def logistic_truth(scale):
    intercept, effect = np.linspace(-3, 1.5, 451)[:, None], np.linspace(-6, 10, 8001)
    terms = stats.norm.logpdf(intercept, 0, 2.5) + stats.cauchy.logpdf(effect, 0, scale)
    for exposed, low in np.ndindex(2, 2):
        count = np.sum((_BIRTHS["ht"] == exposed) & (_BIRTHS["low"] == low))
        terms += count * special.log_expit((2 * low - 1) * (intercept + effect * exposed))
    return special.logsumexp(terms, b=0.01 * 0.002)


MODELS = {
    "regression": (regression, regression_truth),
    "schools": (schools, schools_truth),
    "logistic": (logistic, logistic_truth),
}


def sample(model, seed: int, scale: float) -> MCMC:
    settings = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=1000, num_samples=1000, **settings)
    mcmc.run(jax.random.key(seed), scale)
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def row(name: str, num_seeds: int) -> list[object]:
    (model, truth), misses, errors, reliable, near = MODELS[name], [], [], 0, 0
    for seed in range(num_seeds):
        posterior = jc.from_numpyro(model, sample(model, seed, 1.0), (1.0,))
        jc.evidence(jax.random.key(seed), posterior)
        started = time.perf_counter()
        others = {scale: jc.from_numpyro(model, None, (scale,)) for scale in SCALES}
        results = jc.sensitivity(jax.random.key(seed), posterior, others)
        if seed == 0:
            finished = time.perf_counter()
            sample(model, seed, 2.0)
            seconds = finished - started, time.perf_counter() - finished
        misses += [float(result.log_evidence) - truth(scale) for scale, result in results.items()]
        errors += [float(result.std_error) for result in results.values()]
        reliable += sum(bool(result.reliable) for result in results.values())
        near += sum("reweighted" in result.diagnostics for result in results.values())
    scores = np.abs(np.divide(misses, errors))
    accuracy = (
        f"{np.max(np.abs(misses)):.4f}",
        f"{np.mean(scores < 1.96):.0%}",
        f"{scores.max():.1f}",
    )
    return [
        name,
        f"{reliable} of {len(misses)}",
        near,
        *accuracy,
        f"{seconds[0]:.1f}",
        f"{seconds[0] / seconds[1]:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["model", "reliable", "reweighted", "largest error", "95% intervals cover"]
    header += ["most standard errors", "seconds", "in NUTS runs"]
    print(markdown(header, [row(name, options.seeds) for name in options.models]))


if __name__ == "__main__":
    main()
