"""Under JAX's default settings, data of any size give the right evidence, or are flagged."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxcopula as jc
from tests.problems import KEY, assert_flagged, assert_right, estimate_quietly, fired

NUM_ROWS, NUM_DRAWS = 30, 2000


@pytest.fixture(autouse=True)
def default_settings():
    with jax.enable_x64(False):
        yield


def normal_mean(shift, y, offset, scale):
    return (
        jstats.norm.logpdf(shift, 0, 3 * scale) + jstats.norm.logpdf(y, offset + shift, scale).sum()
    )


def normal_case(offset, scale, seed=0):
    rng = np.random.default_rng(seed)
    y = offset + scale * rng.normal(1, 1, NUM_ROWS)
    z, precision = (y - offset) / scale, NUM_ROWS + 1 / 9
    truth = stats.multivariate_normal(cov=np.eye(NUM_ROWS) + 9).logpdf(z) - NUM_ROWS * np.log(scale)
    draws = scale * rng.normal(z.sum() / precision, precision**-0.5, NUM_DRAWS)
    return normal_mean, draws, (y, np.float64(offset), np.float64(scale)), truth


def poisson_rate(log_rate, counts, size):
    """The rate is exponential with the mean `size`."""
    rate = jnp.exp(log_rate)
    terms = counts * log_rate - rate - jax.scipy.special.gammaln(counts + 1)
    return log_rate - jnp.log(size) - rate / size + terms.sum()


def poisson_case(size, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(size, NUM_ROWS)
    total, rate = counts.sum() + 1, NUM_ROWS + 1 / size
    # The total is geometric, and given it the counts are multinomial.
    truth = stats.geom.logpmf(total, 1 / (1 + NUM_ROWS * size))
    truth += stats.multinomial.logpmf(counts, total - 1, np.full(NUM_ROWS, 1 / NUM_ROWS))
    draws = np.log(rng.gamma(total, 1 / rate, NUM_DRAWS))
    return poisson_rate, draws, (counts, np.float64(size)), truth


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


seeds = st.integers(0, 2**16)
cases = st.builds(normal_case, powers(0, 9), powers(-3, 9), seeds) | st.builds(
    poisson_case, powers(0, 8), seeds
)


@functools.partial(jax.jit, static_argnums=(0, 1))
def inside_jit(method, density, draws, args):
    return getattr(jc, method)(KEY, jc.from_draws(density, draws, args=args))


def is_close(result, truth):
    # The truths hold terms near 1e10, and so are themselves good to about 1e-5.
    return abs(float(result.log_evidence) - truth) <= 4 * float(result.std_error) + 1e-4


@given(cases)
def test_a_plain_call_is_right_at_any_offset_scale_and_count(case):
    density, draws, args, truth = case
    result = jc.evidence(KEY, jc.from_draws(density, draws, args=args))
    assert result.reliable and is_close(result, truth) and result.std_error < 0.01
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "method", ["warp_bridge", pytest.param("evidence", marks=pytest.mark.slow)]
)
@given(cases)
def test_inside_a_float32_jit_it_is_right_or_flagged(method, case):
    *inputs, truth = case
    result = inside_jit(method, *inputs)
    assert is_close(result, truth) or not result.reliable


@pytest.mark.parametrize(
    ("case", "is_sound"),
    [
        (normal_case(100, 2), True),
        (poisson_case(50), True),
        (normal_case(1e8, 20), False),
        (normal_case(1e6, 1e-3), False),  # all data round to one number, which fits perfectly
        (poisson_case(1e6), False),
    ],
)
def test_inside_a_float32_jit_the_flag_tells_which_data_it_can_hold(case, is_sound):
    *inputs, truth = case
    result = inside_jit("warp_bridge", *inputs)
    assert result.log_evidence.dtype == np.float32
    if is_sound:
        assert_right(result, truth)
    else:
        assert_flagged(result, "coarse_dtype")


def test_counts_in_jaxs_own_arrays_are_computed_with_in_float64():
    density, draws, (counts, size), truth = poisson_case(3e6)
    counts = jnp.asarray(counts)

    def in_a_loop(log_rate):
        def add(total, count):
            return total + jstats.poisson.logpmf(count, jnp.exp(log_rate)), None

        return jax.lax.scan(add, density(log_rate, counts[:20], size), counts[20:])[0]

    result = jc.warp_bridge(KEY, jc.from_draws(in_a_loop, draws))
    assert result.reliable and is_close(result, truth)


def test_data_that_jax_has_already_rounded_are_flagged():
    density, draws, (y, *rest), _ = normal_case(1e8, 20)
    posterior = jc.from_draws(density, draws, args=(jnp.asarray(y), *rest))
    assert_flagged(estimate_quietly("warp_bridge", posterior), "coarse_dtype")


def test_the_users_float32_programs_and_ours_do_not_share_a_copy_of_the_data():
    density, draws, args, truth = normal_case(1e9, 10)
    before, after = (jax.jit(lambda x: density(x, *args)) for _ in range(2))
    value = before(0.0)
    posterior = jc.from_draws(lambda x: density(x, *args), draws)
    assert is_close(jc.warp_bridge(KEY, posterior), truth)
    assert after(0.0) == value

    fresh = args[0].copy()
    helper = jax.jit(lambda x: density(x, fresh, *args[1:]))
    jc.from_draws(helper, draws)
    assert helper(0.0) == value


def test_a_model_with_a_float32_loop_state_still_runs():
    density, draws, args, truth = normal_case(0, 1)
    zero = jnp.zeros(())

    def looping(shift):
        mean = jax.lax.scan(lambda total, _: (total + shift / 2, None), zero, length=2)[0]
        return density(mean, *args)

    assert_right(jc.warp_bridge(KEY, jc.from_draws(looping, draws)), truth)


def test_so_does_one_whose_library_objects_to_mixed_dtypes():
    def log_density(x):
        if x.dtype != np.float32:
            raise ValueError("The value's dtype is not the buffer's.")
        return jstats.norm.logpdf(x)

    assert_right(jc.laplace(jc.from_logdensity(log_density, 1.0)), 0, bias=1e-6)


def test_a_density_that_draws_from_a_fixed_key_gets_the_users_own_numbers():
    def log_density(x):
        return 3 * jax.random.normal(KEY) + jstats.norm.logpdf(x)

    truth = 3 * float(jax.random.normal(KEY))
    assert_right(jc.laplace(jc.from_logdensity(log_density, 1.0)), truth, bias=1e-5)


def test_results_keep_their_digits_in_the_users_own_arithmetic():
    low, high = (
        jc.laplace(jc.from_logdensity(lambda x, level: level - x**2, 1.0, (level,)))
        for level in (-1e9, -1e9 + 0.25)
    )
    assert high.log_evidence - low.log_evidence == pytest.approx(0.25, abs=1e-5)
    assert round(jc.bayes_factor(high, low).log_bayes_factor, 2) == 0.25


def test_a_posterior_and_its_fit_go_into_a_float32_jit_without_a_warning():
    density, draws, args, truth = normal_case(5, 2)
    posterior = jc.from_draws(density, draws, args=args)
    fitted = jc.laplace(posterior).approximation
    with warnings.catch_warnings(action="error"):
        as_argument, closed_over = jax.jit(lambda x: (jc.laplace(x), jc.laplace(posterior)))(
            posterior
        )
        log_prob = jax.jit(lambda: fitted.log_prob(fitted.marginal_quantile(0.5)))()
    assert_right(as_argument, truth, bias=1e-4)
    assert_right(closed_over, truth, bias=1e-4)
    assert log_prob == pytest.approx(stats.norm.logpdf(0, 0, 2 / (NUM_ROWS + 1 / 9) ** 0.5), 1e-4)


def test_integrated_effects_see_their_data_unrounded():
    y = 1e9 + np.array([0.5, -1.0, 2.0, 0.0])
    density = jc.integrate_out(
        jstats.norm.logpdf,
        lambda mean, effect: jstats.norm.logpdf(effect, mean),
        lambda mean, effect, row: jstats.norm.logpdf(row - 1e9, effect),
        y,
    )
    truth = stats.multivariate_normal(cov=2 * np.eye(4) + 1).logpdf(y - 1e9)
    assert_right(jc.laplace(jc.from_logdensity(density, 0.0)), truth, bias=1e-6)


@pytest.mark.usefixtures("without_float64")
def test_with_no_float64_on_the_device_it_stays_in_float32():
    density, draws, args, _ = poisson_case(1e6)
    result = estimate_quietly("laplace", jc.from_logdensity(density, draws[0], args))
    assert result.log_evidence.dtype == np.float32
    assert_flagged(result, "coarse_dtype")


@pytest.mark.parametrize("is_stuck", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_draws_that_a_float32_sampler_has_spoilt_are_replaced(is_stuck):
    density, draws, args, truth = poisson_case(2e6)
    spoilt = draws.mean() + (0 if is_stuck else 0.3) * (draws - draws.mean())
    posterior = jc.from_draws(
        density,
        spoilt.astype(np.float32),
        args=args,
        prior_sampler=lambda key: jnp.log(2e6 * jax.random.exponential(key)),
    )
    with pytest.warns(jc.EvidenceWarning, match="sampler worked in float32"):
        result = jc.evidence(KEY, posterior)
    assert_right(result, truth)


def test_draws_that_are_wrong_for_another_reason_stay_flagged():
    density, draws, args, _ = normal_case(0, 1)
    shifted = (draws + 0.1).astype(np.float32)
    posterior = jc.from_draws(density, shifted, args=args, prior_sampler=jax.random.normal)
    result = estimate_quietly("evidence", posterior)
    assert_flagged(result, "draws_mismatch")
    assert "rounded_draws" not in fired(result)


def test_the_poisson_truth_agrees_with_quadrature():
    _, draws, (counts, size), truth = poisson_case(40)
    rates = np.exp(draws.mean()) * np.linspace(0.7, 1.3, 4001)
    terms = stats.expon.logpdf(rates, scale=size) + stats.poisson.logpmf(
        counts[:, None], rates
    ).sum(0)
    assert special.logsumexp(terms) + np.log(rates[1] - rates[0]) == pytest.approx(truth)
