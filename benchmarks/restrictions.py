"""`restrict` against closed forms and quadrature: python -m benchmarks.restrictions

It takes several minutes, mostly to measure each share again under many keys.
"""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxcopula as jc

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
SLEEP_BAYES_FACTOR = 34.41694  # one-sided, with a Cauchy(0, 1 / sqrt 2) prior on the effect
MEANS = np.array([-1.1, -0.4, -0.6, 0.0, 0.3, 0.1, 0.8, 1.2])
NUM_KEYS = 20


def normal_means(y, noise: float) -> jc.Posterior:
    """Each observation has a standard normal mean of its own."""

    def log_density(mean):
        return jnp.sum(norm.logpdf(mean) + norm.logpdf(y, mean, noise))

    def sampler(key):
        return jax.random.normal(key, np.shape(y))

    return jc.from_logdensity(log_density, np.zeros_like(y), prior_sampler=sampler)


def exact_parts(y, noise: float):
    """Return the unrestricted log evidence, and each mean's posterior."""
    variance = 1 + noise**2
    whole = stats.norm.logpdf(y, 0, variance**0.5).sum()
    return whole, stats.norm(y / variance, noise / variance**0.5)


def sleep():
    """Each case is a model, a condition, its share of the prior, and the exact log evidence."""

    def model():
        deviation = numpyro.sample("deviation", dist.LogUniform(0.01, 100))
        effect = numpyro.sample("effect", dist.Cauchy(0, 0.5**0.5))
        numpyro.sample("y", dist.Normal(effect * deviation, deviation), obs=SLEEP)

    logs = np.linspace(-2, 4, 601)
    null = np.trapezoid(stats.norm.pdf(SLEEP, 0, np.exp(logs)[:, None]).prod(axis=1), logs)
    exact = math.log(SLEEP_BAYES_FACTOR * null / math.log(1e4))
    return jc.from_numpyro(model), lambda x: x["effect"] > 0, 0.5, exact


def eight_means_in_order():
    whole, margins = exact_parts(MEANS, 0.5)
    grid, below = np.linspace(-5, 5, 4001), 1.0
    for density in margins.pdf(grid[:, None]).T:
        below = integrate.cumulative_trapezoid(density * below, grid, initial=0)
    share = 1 / math.factorial(8)
    exact = whole + math.log(below[-1] / share)
    return normal_means(MEANS, 0.5), lambda x: jnp.all(x[:-1] < x[1:]), share, exact


def far_tail():
    edge, (whole, margin) = stats.norm.isf(1e-8), exact_parts(5.0, 1.0)
    exact = whole + margin.logsf(edge) - math.log(1e-8)
    return normal_means(5.0, 1.0), lambda mean: mean > edge, 1e-8, exact


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| case | prior share | exact log evidence | estimate | reliable | seconds | ", end="")
    print(f"RMS of {NUM_KEYS} shares' misses over their errors |\n" + "|---" * 7 + "|")
    for case in sleep, eight_means_in_order, far_tail:
        model, condition, share, exact = case()
        start = time.process_time()
        result = jc.evidence(jax.random.key(0), jc.restrict(model, condition))
        seconds, ratios = time.process_time() - start, []
        for key in jax.random.split(jax.random.key(1), NUM_KEYS):
            found = jc.restrict(model, condition, key=key).findings.values
            ratios.append(math.log(found["prior_share"] / share) / found["prior_share_error"])
        estimate = f"{result.log_evidence:.4f} +/- {result.std_error:.4f}"
        cells = f"{share:.2g}", f"{exact:.4f}", estimate, result.reliable, f"{seconds:.0f}"
        spread = np.mean(np.square(ratios)) ** 0.5
        print("", case.__name__, *cells, f"{spread:.2f} |", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
