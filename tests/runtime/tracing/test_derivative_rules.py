"""Custom derivative rules, which JAX runs late, and densities with reverse mode only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.batched_evaluation import log_density
from jaxcopula._model.target import evaluate, hessian_at
from jaxcopula._runtime.numerics.curvature import difference_product
from tests.problems import CORRELATED, KEY, assert_nothing_compiles, assert_right

WEIGHT = 1.0
Y = np.random.default_rng(0).normal(0.3, 1, 5)


def with_jvp(y):
    """-WEIGHT sum (y - x)^2 / 2, with a rule that reads the global and the data itself."""
    function = jax.custom_jvp(lambda x: -WEIGHT * jnp.sum((y - x) ** 2) / 2)
    function.defjvp(lambda x, dx: (function(*x), WEIGHT * jnp.sum(y - x[0]) * dx[0]))
    return function


def with_jvps(y):
    function = jax.custom_jvp(lambda x: -WEIGHT * jnp.sum((y - x) ** 2) / 2)
    function.defjvps(lambda dx, _, x: WEIGHT * jnp.sum(y - x) * dx)
    return function


def with_vjp(y):
    function = jax.custom_vjp(lambda x: -WEIGHT * jnp.sum((y - x) ** 2) / 2)
    function.defvjp(lambda x: (function.fun(x), x), lambda x, bar: (WEIGHT * jnp.sum(y - x) * bar,))
    return function


def reverse_only(y):
    """Its forward pass calls the function itself, so its gradient has no forward mode."""
    function = jax.custom_vjp(lambda x: -WEIGHT * jnp.sum((y - x) ** 2) / 2)
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (WEIGHT * jnp.sum(y - x) * bar,))
    return function


every_rule = pytest.mark.parametrize("make", [with_jvp, with_jvps, with_vjp, reverse_only])


@jax.jit
def derivatives(target, point):
    gradient = jax.grad(log_density, argnums=1)
    forward = jax.jvp(lambda at: gradient(target, at), (point,), (jnp.ones(1),))[1]
    return gradient(target, point), forward, hessian_at(target, point)(jnp.ones(1))


def assert_derivatives(posterior, weight, y):
    expected = weight * np.array([np.sum(y - 0.1), -len(y), -len(y)])
    np.testing.assert_allclose(np.ravel(derivatives(posterior.target, np.array([0.1]))), expected)


@every_rule
def test_the_gradient_and_the_hessian_are_those_at_the_build(make, monkeypatch):
    y = Y.copy()
    function, posteriors = make(y), {}
    for weight in (2.0, 3.0):
        monkeypatch.setitem(globals(), "WEIGHT", weight)
        posteriors[weight] = jc.from_logdensity(function, 0.0)
    monkeypatch.setitem(globals(), "WEIGHT", 7.0)
    y[:] = 0
    for weight, posterior in posteriors.items():
        assert_derivatives(posterior, weight, Y)


@every_rule
def test_a_rule_with_new_data_reuses_compiled_code_but_not_the_old_data(make):
    assert_derivatives(jc.from_logdensity(make(Y), 0.0), 1, Y)
    with assert_nothing_compiles():
        assert_derivatives(jc.from_logdensity(make(Y + 1), 0.0), 1, Y + 1)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_derivatives_in_args_go_through_the_right_rule(make):
    for y in (Y, Y + 1):

        def value(shift, y=y):
            posterior = jc.from_logdensity(lambda x, by: make(y)(x + by), 0.0, (shift,))
            return evaluate(posterior.target, posterior.start)

        assert jax.grad(value)(0.1) == pytest.approx(np.sum(y - 0.1))


def test_an_exact_hessian_can_be_transposed():
    target = jc.from_logdensity(with_vjp(Y), 0.0).target
    _, pull_back = jax.vjp(lambda at: jax.grad(log_density, argnums=1)(target, at), np.zeros(1))
    assert pull_back(np.ones(1))[0] == pytest.approx(-len(Y))


def test_a_numpyro_model_whose_rule_closes_over_its_data():
    import numpyro

    def model(y):
        mean = numpyro.sample("mean", numpyro.distributions.Normal())
        numpyro.factor("y", with_vjp(y)(mean) - len(y) * np.log(2 * np.pi) / 2)

    draws = {"mean": np.random.default_rng(0).normal(size=200)}
    for y in (Y, Y + 2):
        result = jc.laplace(jc.from_numpyro(model, draws, (y,)))
        assert_right(result, stats.multivariate_normal(cov=np.eye(5) + 1).logpdf(y), bias=1e-8)


def test_a_rule_inside_an_integral_over_effects(monkeypatch):
    def likelihood(mean, effect, _):
        return reverse_only(np.zeros(1))(effect)

    density = jc.integrate_out(norm.logpdf, lambda x, u: norm.logpdf(u, x), likelihood, np.ones(1))
    posterior = jc.from_logdensity(density, 0.0)
    monkeypatch.setitem(globals(), "WEIGHT", 7.0)
    # The integral is proportional to the density of N(0, 2) at the mean.
    found = np.ravel(derivatives(posterior.target, np.array([0.1])))
    np.testing.assert_allclose(found, [-0.15, -1.5, -1.5], rtol=1e-6)


@pytest.mark.slow
def test_a_density_that_solves_an_ode():
    """Decay towards a level is linear in the start and the level, so the evidence is a normal's."""
    import diffrax

    times = np.linspace(0.5, 2.5, 5)

    def density(position, y):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda time, state, level: level - state),
            diffrax.Euler(),
            *(0.0, times[-1], 0.125, position[0], position[1]),
            saveat=diffrax.SaveAt(ts=times),
            max_steps=32,
        )
        return jnp.sum(norm.logpdf(position)) + jnp.sum(norm.logpdf(y, solution.ys))

    decay = (1 - 0.125) ** (times / 0.125)
    design = np.stack([decay, 1 - decay], axis=1)
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    draws = np.random.default_rng(0).multivariate_normal(covariance @ design.T @ Y, covariance, 200)
    truth = stats.multivariate_normal(cov=np.eye(5) + design @ design.T).logpdf(Y)
    posterior = jc.from_draws(density, draws, args=(Y,))
    bridged = jc.laplace_bridge(KEY, posterior)
    assert not bridged.diagnostics["no_mode"]
    for result in (jc.laplace(posterior), jc.copula_laplace(posterior), bridged):
        assert result.reliable
        assert result.log_evidence == pytest.approx(truth, abs=1e-4)


@jax.jit
def _differenced(point, direction, location, inverse):
    def log_gamma(x):
        z = inverse @ (x - location)
        return jnp.sum(2 * z - jnp.exp(z))

    return difference_product(jax.grad(log_gamma), point, direction)


@given(
    log_scale=st.floats(-8, 8),
    offset=st.floats(-100, 100),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_differences_do_not_depend_on_the_units(log_scale, offset, dtype):
    scale = 10**log_scale
    location, inverse = np.full(3, offset * scale), np.linalg.inv(scale * CORRELATED)
    direction = np.array([0.0, 3.0, 0.0])
    found = _differenced(*(x.astype(dtype) for x in (location, direction, location, inverse)))
    expected = -inverse.T @ inverse @ direction
    np.testing.assert_allclose(found, expected, rtol=0.01 if dtype is np.float32 else 1e-6)
