"""Centred hierarchies, against quadrature over their scale."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._model.adapters.draws import check_divergences
from jaxcopula._pipeline.planning.planner import Planner
from jaxcopula._pipeline.strategy import Options
from tests.problems import KEY, assert_flagged, assert_right, estimate_quietly, fired

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LOG_SPREADS, STEP = np.linspace(-20, 8, 5601, retstep=True)


def schools(x):
    """The mean, the log of the spread, and eight effects."""
    spread = jnp.exp(x[1])
    prior = norm.logpdf(x[0], 0, 5) + jnp.log(2 / (5 * np.pi)) - jnp.log1p((spread / 5) ** 2) + x[1]
    return prior + jnp.sum(norm.logpdf(x[2:], x[0], spread) + norm.logpdf(Y, x[2:], ERRORS))


def from_the_prior(key):
    z, spread = (
        jax.random.normal(key, (9,)),
        5 * jnp.abs(jax.random.cauchy(jax.random.split(key)[0])),
    )
    return jnp.concatenate([5 * z[:1], jnp.log(spread)[None], 5 * z[0] + spread * z[1:]])


def log_masses():
    variances = ERRORS**2 + np.exp(2 * LOG_SPREADS[:, None])
    covariances = 25 + variances[:, None] * np.eye(8)
    squares = Y @ np.linalg.inv(covariances) @ Y + np.linalg.slogdet(2 * np.pi * covariances)[1]
    return (
        stats.halfcauchy.logpdf(np.exp(LOG_SPREADS), 0, 5)
        + LOG_SPREADS
        - squares / 2
        + np.log(STEP)
    )


TRUTH = special.logsumexp(log_masses())


def draws_above(share):
    """Exact draws, but for this share of the posterior at the bottom of the neck."""
    rng, masses = np.random.default_rng(0), special.softmax(log_masses())
    masses *= np.cumsum(masses) > share
    logs = rng.choice(LOG_SPREADS, (4, 1000, 1), p=masses / masses.sum())
    logs += STEP * rng.uniform(-0.5, 0.5, logs.shape)
    precisions = 1 / (ERRORS**2 + np.exp(2 * logs))
    total = 1 / 25 + precisions.sum(axis=-1, keepdims=True)
    mean = rng.normal((precisions * Y).sum(axis=-1, keepdims=True) / total, total**-0.5)
    variances = 1 / (ERRORS**-2 + np.exp(-2 * logs))
    effects = rng.normal(mean + variances * (Y - mean) / ERRORS**2, variances**0.5)
    return np.concatenate([mean, logs, effects], axis=-1)


def test_with_no_draws_the_neck_is_in_the_estimate_and_in_the_draws():
    result = jc.evidence(
        KEY, jc.from_logdensity(schools, np.zeros(10), prior_sampler=from_the_prior)
    )
    assert_right(result, TRUTH)
    assert result.std_error < 0.005
    below_one = special.softmax(log_masses())[LOG_SPREADS < 0].sum()
    assert np.mean(result.draws[..., 1] < 0) == pytest.approx(below_one, abs=0.04)


def test_chains_that_missed_the_neck_get_the_answer_and_their_share():
    with pytest.warns(jc.EvidenceWarning, match="is a funnel, and the chains missed about"):
        result = jc.evidence(KEY, jc.from_draws(schools, draws_above(0.15), 2))
    assert_right(result, TRUTH)
    assert result.std_error < 0.005
    assert result.diagnostics["missed_share"] == pytest.approx(0.15, abs=0.03)


def test_so_does_a_density_on_the_host():
    def on_host(function):
        batched = jax.jit(jax.vmap(function))
        # One padded size, so that the stand-in for a Stan program compiles once.
        return lambda x: np.asarray(batched(np.resize(x, (1000, 10))))[: len(x)]

    options = {"vectorized": True, "gradient_fn": on_host(jax.grad(schools))}
    posterior = jc.from_callable(on_host(schools), draws_above(0.1), 2, **options)
    assert_right(estimate_quietly("evidence", posterior), TRUTH)


def test_under_a_budget_a_missed_neck_is_flagged():
    posterior = jc.from_draws(schools, draws_above(0.03), 2)
    assert_flagged(estimate_quietly("evidence", posterior, num_proposals=4000), "unmeasured_neck")


def test_with_no_gradient_a_missed_neck_is_flagged_and_whole_draws_are_not():
    def in_numpy(x):
        mean, spread, effects = x[:, :1], np.exp(x[:, 1:2]), x[:, 2:]
        prior = stats.norm.logpdf(mean, 0, 5) + stats.halfcauchy.logpdf(spread, 0, 5) + x[:, 1:2]
        terms = stats.norm.logpdf(effects, mean, spread) + stats.norm.logpdf(Y, effects, ERRORS)
        return prior[:, 0] + terms.sum(axis=1)

    cut, whole = (jc.from_callable(in_numpy, draws_above(x), 2, vectorized=True) for x in (0.03, 0))
    assert_flagged(estimate_quietly("evidence", cut), "unmeasured_neck")
    assert_right(jc.evidence(KEY, whole), TRUTH)


@pytest.mark.slow
def test_draws_of_another_density_are_not_excused_by_the_funnel():
    draws = draws_above(0.1) + 3 * (np.arange(10) != 1)
    assert_flagged(estimate_quietly("evidence", jc.from_draws(schools, draws, 2)), "draws_mismatch")


def test_where_the_neck_may_not_be_followed_the_result_is_flagged():
    posterior = jc.from_draws(schools, draws_above(0.15), 2)
    result = estimate_quietly("evidence", posterior, search=False)
    assert_flagged(result, "missed_mass", "draws_mismatch")


def test_divergences_are_only_a_caution_once_the_neck_is_measured():
    posterior = jc.from_draws(schools, draws_above(0.15), 2)
    findings = posterior.findings | check_divergences(np.arange(4000) < 200)
    with pytest.warns(jc.EvidenceWarning, match="diverged on 200 of its draws, as it does"):
        result = jc.evidence(KEY, dataclasses.replace(posterior, findings=findings))
    assert_right(result, TRUTH)
    assert {"many_divergences", "missed_neck"} <= fired(result)


@pytest.mark.slow
def test_latent_variables_that_are_far_from_normal_and_linked():
    """A random walk with Student's steps has no data, so its evidence is 1."""

    def walk(x):
        steps = jnp.diff(x["walk"], prepend=0.0) / x["scale"]
        terms = jax.scipy.stats.t.logpdf(steps, 8) - jnp.log(x["scale"])
        return jnp.sum(terms) + norm.logpdf(x["scale"]) + np.log(2)

    rng = np.random.default_rng(0)
    scale = stats.halfnorm.ppf(rng.uniform(0.2, 1, (4, 1000)))
    draws = {
        "scale": scale,
        "walk": np.cumsum(scale[..., None] * rng.standard_t(8, (4, 1000, 6)), -1),
    }
    result = estimate_quietly(
        "evidence", jc.from_draws(walk, draws, 2, bounds={"scale": (0, None)})
    )
    assert_right(result, 0)
    assert result.std_error < 0.01 and "followed_neck" in fired(result)


def grid_of_two_scales():
    """Return every pair of two half-normal scales, with the log of its prior mass."""
    logs, step = np.linspace(-12, 2, 141, retstep=True)
    pairs = np.exp(np.stack(np.meshgrid(logs, logs), axis=-1).reshape(-1, 2))
    return pairs, np.sum(stats.halfnorm.logpdf(pairs) + np.log(pairs * step), axis=1)


def half_normals(log_scales):
    return jnp.sum(norm.logpdf(jnp.exp(log_scales)) + np.log(2) + log_scales)


@pytest.mark.parametrize(
    ("num_regions", "size"), [(3, 2), pytest.param(5, 30, marks=pytest.mark.slow)]
)
def test_a_few_regions_form_a_funnel_of_their_own(num_regions, size):
    """They look like shared parameters, since they are few, or since each has many neighbours."""
    regions = np.repeat(np.arange(num_regions), size)
    y = np.random.default_rng(0).normal(size=len(regions))

    def log_density(x):
        between, within = jnp.exp(x["log_scales"])
        terms = norm.logpdf(x["towns"], x["regions"][regions], within) + norm.logpdf(y, x["towns"])
        prior = half_normals(x["log_scales"]) + jnp.sum(norm.logpdf(x["regions"], 0, between))
        return prior + jnp.sum(terms)

    def sample_prior(key):
        z = jax.random.normal(key, (2 + num_regions + len(y),))
        own = jnp.abs(z[0]) * z[2 : 2 + num_regions]
        towns = own[regions] + jnp.abs(z[1]) * z[2 + num_regions :]
        return {"log_scales": jnp.log(jnp.abs(z[:2])), "regions": own, "towns": towns}

    scales, log_masses = grid_of_two_scales()
    values, vectors = np.linalg.eigh(1.0 * (regions[:, None] == regions))
    deviations = np.sqrt(1 + scales[:, :1] ** 2 * values + scales[:, 1:] ** 2)
    truth = special.logsumexp(log_masses + stats.norm.logpdf(y @ vectors, 0, deviations).sum(1))
    posterior = jc.from_logdensity(log_density, sample_prior(KEY), prior_sampler=sample_prior)
    result = jc.evidence(KEY, posterior)
    assert_right(result, truth)
    assert result.std_error < 0.005 and "('regions', 'towns')" in " ".join(str(result).split())


def assert_followed_from_the_start(posterior, truth):
    """A plain estimate need not look poor, so the plan cannot wait for one."""
    assert Planner(KEY, posterior, Options()).first_strategy().funnel is not None
    with pytest.warns(jc.EvidenceWarning, match="is a funnel, and the chains missed about"):
        assert_right(jc.evidence(KEY, posterior), truth)


def test_two_necks_at_the_ends_of_a_curved_ridge_are_followed():
    """With one row a group, either the spread or the noise may vanish, but not both."""
    rng = np.random.default_rng(0)
    y, (scales, log_masses) = rng.normal(size=10), grid_of_two_scales()
    log_masses += stats.norm.logpdf(y, 0, np.hypot(*scales.T)[:, None]).sum(axis=1)
    masses = special.softmax(log_masses) * (scales.min(axis=1) > 0.06)
    chosen = rng.choice(scales, (4, 1000), p=masses / masses.sum())
    chosen *= np.exp(rng.uniform(-0.05, 0.05, chosen.shape))
    shares = chosen[..., :1] ** 2 / np.sum(chosen**2, axis=-1, keepdims=True)
    effects = rng.normal(shares * y, shares**0.5 * chosen[..., 1:])

    def log_density(x):
        spread, noise = jnp.exp(x[:2])
        terms = norm.logpdf(x[2:], 0, spread) + norm.logpdf(y, x[2:], noise)
        return half_normals(x[:2]) + jnp.sum(terms)

    posterior = jc.from_draws(log_density, np.concatenate([np.log(chosen), effects], axis=-1), 2)
    assert_followed_from_the_start(posterior, special.logsumexp(log_masses))


@pytest.mark.slow
def test_a_neck_in_which_the_density_does_not_rise_is_followed():
    """Each effect has its own scale, as in a horseshoe. With no data, the evidence is 1."""
    rng = np.random.default_rng(0)
    scales = stats.halfnorm.ppf(rng.uniform(0.01, 1, (4, 1000, 5)))
    draws = np.concatenate([np.log(scales), rng.normal(0, scales)], axis=-1)

    def log_density(x):
        return half_normals(x[:5]) + jnp.sum(norm.logpdf(x[5:], 0, jnp.exp(x[:5])))

    assert_followed_from_the_start(jc.from_draws(log_density, draws, 2), 0)


@pytest.mark.parametrize(
    "cause", [None, "rounded_neck", pytest.param("coarse_dtype", marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("without_float64")
def test_a_neck_ends_where_rounding_swamps_the_density(cause, monkeypatch):
    """The terms of a gamma of large shape cancel. With no data, the evidence is 1."""
    wide = cause is None
    if cause == "rounded_neck":  # as when the look for noise passes over it
        monkeypatch.setattr(Planner, "drop_noise", lambda *_: False)

    def log_density(x):
        shape = jnp.exp(-2 * x[0])
        terms = shape * (jnp.log(shape) + x[1:] - jnp.exp(x[1:])) - jax.lax.lgamma(shape)
        return norm.logpdf(jnp.exp(x[0]), 0, 0.2) + np.log(2).item() + x[0] + jnp.sum(terms)

    def sample_prior(key):
        z = jax.random.normal(key, (9,))
        return jnp.append(jnp.log(0.2 * jnp.abs(z[0])), 0.2 * jnp.abs(z[0]) * z[1:])

    with jax.enable_x64(wide):
        posterior = jc.from_logdensity(log_density, jnp.zeros(9), prior_sampler=sample_prior)
        result = estimate_quietly("evidence", posterior)
    if wide:
        assert_right(result, 0)
    else:
        assert_flagged(result, cause, "rounded_neck")  # whichever look finds the noise first


@pytest.mark.slow
def test_a_neck_of_kinked_effects_is_flagged_and_the_other_form_is_right():
    """A lasso. The sum of a normal and a Laplace variable has a closed form."""
    y, laplace = np.array([-1.5, -1.0, -0.2, 0.4, 1.2, 2.2]), jax.scipy.stats.laplace.logpdf

    def posterior(is_centred):
        def log_density(x):
            effects = x[1:] if is_centred else jnp.exp(x[0]) * x[1:]
            prior = laplace(x[1:], 0, jnp.exp(is_centred * x[0]))
            return half_normals(x[0]) + jnp.sum(prior + norm.logpdf(y, effects))

        def sample_prior(key):
            scale = jnp.abs(jax.random.normal(jax.random.fold_in(key, 1)))
            return jnp.append(jnp.log(scale), scale**is_centred * jax.random.laplace(key, (6,)))

        return jc.from_logdensity(log_density, np.ones(7), prior_sampler=sample_prior)

    logs, step = np.linspace(-9, 2, 1101, retstep=True)
    rates = np.exp(-logs)[:, None]
    terms = stats.norm.pdf(y) * rates * np.sqrt(np.pi / 8)
    terms *= special.erfcx((rates - y) / 2**0.5) + special.erfcx((rates + y) / 2**0.5)
    truth = np.log(step * stats.halfnorm.pdf(np.exp(logs)) * np.exp(logs) @ np.prod(terms, axis=1))
    assert_flagged(estimate_quietly("evidence", posterior(True)), "unmeasured_neck")
    assert_right(jc.evidence(KEY, posterior(False)), truth)
