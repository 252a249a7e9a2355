"""What every estimator promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopula as jc
from tests.problems import (
    BRIDGES,
    CORRELATED,
    ESTIMATORS,
    FROM_DRAWS,
    KEY,
    Problem,
    assert_nothing_compiles,
    assert_right,
    estimate,
)

every_estimator = pytest.mark.parametrize("method", ESTIMATORS)
SKEWED = Problem("log_gamma", location=2.0, scale=CORRELATED, log_evidence=-7.0)


def nested_density(position, rate):
    """A normal pair about a log-normal `size`, whose evidence is 1 / rate."""
    size, pair = position["size"], position["group"][0]
    terms = jnp.concatenate([jnp.log(size)[None], pair])
    return jnp.sum(jax.scipy.stats.norm.logpdf(terms)) - jnp.log(size * rate)


def nested_draws(seed=0, dtype=float):
    z = Problem(dtype=dtype).draws(seed)
    return {"size": np.exp(z[..., 0]), "group": (z[..., 1:],)}


def run_nested(method, key, draws, rate):
    posterior = jc.from_draws(nested_density, draws, 2, (rate,), bounds={"size": (0, None)})
    return estimate(method, posterior, key)


def stack(*leaves):
    return np.stack(leaves)


def scalar_density(x):
    return -(x**2) / 2


@pytest.mark.slow
@every_estimator
def test_eager_jit_and_vmap_agree(method):
    keys, rates = jax.random.split(KEY), np.array([2.0, 5.0])
    draws = [nested_draws(0), nested_draws(1)]

    def run(*inputs):
        return run_nested(method, *inputs)

    eager = [run(*inputs) for inputs in zip(keys, draws, rates, strict=True)]
    jitted = jax.jit(run)(keys[0], draws[0], rates[0])
    batch = jax.vmap(run)(keys, jax.tree.map(stack, *draws), rates)

    # Another program rounds differently, training magnifies that, and another proposal has other
    # noise. Each standard error comes from a dozen blocks, so two can be a factor of three apart.
    is_trained = method == "evidence"
    for found, expected in (jitted, eager[0]), (batch, jax.tree.map(stack, *eager)):
        noise = 4 * np.max(expected.std_error) if is_trained else 1e-6
        np.testing.assert_allclose(found.log_evidence, expected.log_evidence, atol=noise)
        # Where the fit is exact the error is below 1e-7, and is itself only rounding.
        log_errors = np.log(found.std_error + 1e-7), np.log(expected.std_error + 1e-7)
        np.testing.assert_allclose(*log_errors, atol=np.log(3) if is_trained else 1e-4)
        assert np.all(found.std_error > 0) == (method in BRIDGES)
        assert np.all(found.reliable)
    assert_right(eager[1], -np.log(5))
    assert "2 of 2 reliable" in str(batch)
    assert str(jax.tree.map(lambda leaf: leaf[1], batch)).startswith(f"Evidence by jc.{method}")


@every_estimator
def test_nested_positions_come_back_in_their_own_structure(method):
    approximation = run_nested(method, KEY, nested_draws(), np.float64(2)).approximation
    sample = jax.eval_shape(lambda: approximation.sample(KEY, 7))
    assert jax.tree.map(lambda leaf: leaf.shape, sample) == {"size": (7,), "group": ((7, 2),)}
    assert jax.eval_shape(approximation.log_prob, sample).shape == (7,)


@every_estimator
def test_one_scalar_parameter_and_an_odd_number_of_draws(method):
    draws = np.random.default_rng(0).normal(size=1001)
    result = estimate(method, jc.from_draws(scalar_density, draws))
    assert_right(result, np.log(2 * np.pi) / 2)
    assert jax.eval_shape(lambda: result.approximation.sample(KEY, 7)).shape == (7,)


@pytest.mark.slow
@every_estimator
@pytest.mark.usefixtures("without_float64")
def test_float32_agrees_with_float64(method):
    wide = estimate(method, SKEWED.posterior())
    with jax.enable_x64(False):
        problem = Problem("log_gamma", 2.0, CORRELATED, -7.0, np.float32)
        narrow = estimate(method, problem.posterior())
    assert (narrow.log_evidence.dtype, wide.log_evidence.dtype) == (np.float32, np.float64)
    assert narrow.std_error.dtype == np.float32
    if method in BRIDGES:  # the two dtypes draw different proposals
        assert_right(narrow, -7.0)
        assert_right(wide, -7.0)
    else:
        assert narrow.reliable
        assert float(narrow.log_evidence) == pytest.approx(float(wide.log_evidence), abs=0.005)


@every_estimator
def test_float32_draws_are_widened_beside_float64_data(method):
    draws = nested_draws(dtype=np.float32)
    result = jax.eval_shape(lambda: run_nested(method, KEY, draws, np.float64(2)))
    assert result.log_evidence.dtype == result.std_error.dtype == np.float64


@every_estimator
def test_a_constant_added_to_the_density_is_added_to_the_result(method):
    lifted = Problem("log_gamma", 2.0, CORRELATED, log_evidence=-7.0 + 12345.0)
    low, high = (estimate(method, problem.posterior()) for problem in (SKEWED, lifted))
    assert float(high.log_evidence - low.log_evidence) == pytest.approx(12345, abs=1e-6)
    np.testing.assert_allclose(high.std_error, low.std_error, rtol=1e-3)


@every_estimator
def test_new_data_of_the_same_shape_do_not_compile_again(method):
    estimate(method, SKEWED.posterior())
    other = Problem("log_gamma", -3.0, log_evidence=4.0)
    key = jax.random.key(1)  # making a key compiles too, once the caches have been cleared
    with assert_nothing_compiles():
        result = estimate(method, other.posterior(other.draws(seed=1)), key)
    assert_right(result, 4.0)


@every_estimator
def test_the_error_is_nan_exactly_where_the_bias_is_unknown(method):
    result = estimate(method, SKEWED.posterior())
    assert np.isnan(result.std_error) == (method not in BRIDGES)
    assert ("bias that it cannot measure" in str(result)) == (method not in BRIDGES)
    assert result.method == method


@pytest.mark.parametrize("method", FROM_DRAWS)
def test_the_same_key_gives_the_same_result(method):
    first, again = (estimate(method, SKEWED.posterior()) for _ in range(2))
    assert first.log_evidence == again.log_evidence


@pytest.mark.parametrize("method", FROM_DRAWS)
def test_misplaced_arguments_are_named(method):
    function, posterior = getattr(jc, method), SKEWED.posterior()
    with pytest.raises(TypeError, match="The key comes first"):
        function(posterior, KEY)
    for key in (0, jax.random.split(KEY)):
        with pytest.raises(TypeError, match="one JAX key"):
            function(key, posterior)
    with pytest.raises(ValueError, match="needs posterior draws"):
        function(KEY, SKEWED.without_draws())


@every_estimator
def test_it_lowers_for_accelerators_without_callbacks_or_float64(method):
    inputs = KEY, nested_draws(dtype=np.float32), np.float32(2)
    traced = jax.jit(lambda *inputs: run_nested(method, *inputs))
    with jax.enable_x64(False):
        traced = traced.trace(*inputs)
        for platform in ("cuda", "tpu"):
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            assert "xf32>" in text
            assert "callback" not in text
            assert "f64>" not in text
            assert "lapack" not in text
