"""A density that is rounding noise far from its posterior has no mode or mass there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._pipeline.planning.noise import guarded
from tests.problems import KEY, Problem, assert_flagged, assert_right, estimate_quietly

COUNTS = np.random.default_rng(3).poisson(7, 40)
GRID = np.linspace(-12, 60, 14_401)


def negative_binomial(xp, gammaln, log_size, centre):
    """The log size has a logistic prior, and the mean is 7."""
    size = xp.exp(log_size)[..., None]
    terms = gammaln(COUNTS + size) - gammaln(size) - gammaln(COUNTS + 1.0)
    terms += size * xp.log(size / 7) - (size + COUNTS) * xp.log1p(size / 7)
    return terms.sum(-1) - xp.logaddexp(0, log_size - centre) - xp.logaddexp(0, centre - log_size)


def in_jax(log_size, centre):
    return negative_binomial(jnp, jax.scipy.special.gammaln, log_size, centre)


def on_host(log_size, centre):
    return negative_binomial(np, special.gammaln, log_size, centre)


def truth_and_draws(centre):
    """The ratio of gammas is written as a product, in which nothing cancels."""
    size = np.exp(GRID)[:, None]
    rising = np.cumsum(np.log1p((np.arange(COUNTS.max() + 1) - 7) / (size + 7)), axis=1)
    terms = np.pad(rising, ((0, 0), (1, 0)))[:, COUNTS] - size * np.log1p(7 / size) + 7
    heights = (terms + stats.poisson.logpmf(COUNTS, 7)).sum(1) + stats.logistic.logpdf(GRID, centre)
    shares = np.cumsum(special.softmax(heights))
    draws = np.interp(np.random.default_rng(0).random(4000), shares, GRID)
    return special.logsumexp(heights) + np.log(GRID[1] - GRID[0]), draws


def with_a_smooth_fault(log_size, centre):
    """Where 1 + 7 / size rounds to 1, this is 280 nats too high, and perfectly smooth."""
    size, most = jnp.exp(log_size), np.arange(COUNTS.max())
    rising = jnp.sum(jnp.log1p((most - 7) / (size + 7)) * (most < COUNTS[:, None]))
    rest = stats.poisson.logpmf(COUNTS, 7).sum() + len(COUNTS) * (7 - size * jnp.log(1 + 7 / size))
    return rising + rest + jax.scipy.stats.logistic.logpdf(log_size, centre)


@pytest.mark.slow
@pytest.mark.parametrize("density", [in_jax, with_a_smooth_fault, on_host])
def test_counts_with_no_overdispersion_get_a_reliable_answer(density):
    truth, draws = truth_and_draws(2.0)
    if density is on_host:
        posterior = jc.from_callable(on_host, draws, args=(2.0,), vectorized=True)
    else:
        posterior = jc.from_draws(density, draws, args=(2.0,))
    result = jc.evidence(KEY, posterior)
    assert_right(result, truth)
    assert result.std_error < 0.01


@pytest.mark.slow
def test_so_do_they_with_no_draws():
    posterior = jc.from_logdensity(
        in_jax, 2.0, (2.0,), prior_sampler=lambda key: 2 + jax.random.logistic(key)
    )
    assert_right(jc.evidence(KEY, posterior), truth_and_draws(2.0)[0])


@pytest.mark.slow
def test_noise_that_the_first_look_passes_over_is_found_at_its_peak(monkeypatch):
    monkeypatch.setattr("jaxcopula._pipeline.planning.planner.guarded", lambda x, *_: (x, 0))
    truth, draws = truth_and_draws(2.0)
    assert_right(jc.evidence(KEY, jc.from_draws(in_jax, draws, args=(2.0,))), truth)


def test_so_do_they_under_a_plan():
    truth, draws = truth_and_draws(2.0)
    posterior = jc.from_draws(in_jax, draws, args=(2.0,))
    assert_right(jc.evidence(KEY, posterior, plan=jc.plan(KEY, posterior)), truth)


def test_a_posterior_that_reaches_into_the_noise_is_flagged_for_that():
    draws = truth_and_draws(25.0)[1]
    posterior = jc.from_draws(in_jax, draws[draws < 28], args=(25.0,))
    assert_flagged(estimate_quietly("evidence", posterior), "coarse_dtype")


@pytest.mark.parametrize("family", ["normal", "log_gamma", "cauchy", "uniform", "kinked"])
def test_a_density_that_is_sound_far_out_is_left_as_it_is(family):
    problem = Problem(family, location=1e6)
    target = problem.posterior().target
    assert guarded(target, problem.draws(), ("a", "b", "c"))[0] is target
