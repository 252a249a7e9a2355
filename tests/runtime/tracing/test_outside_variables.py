"""A `Posterior` is the model as it stood when it was built, however the function reads it."""

import copy
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.target import evaluate, evaluate_with_gradients
from tests.problems import KEY, assert_nothing_compiles, assert_right

Y = np.random.default_rng(0).normal(0.3, 1, 50)
POINTS = np.array([[0.1], [0.7]])
SD = 1.0
CONFIG = types.SimpleNamespace(sd=1.0)
TABLE = {"sd": 1.0}
BUFFER, CELL = np.ones(1), np.array(1.0)


def set_sd(sd):
    global SD
    SD = CONFIG.sd = TABLE["sd"] = BUFFER[0] = CELL[...] = sd


def log_joint(mean, sd, y=Y):
    return norm.logpdf(mean, 0, sd) + jnp.sum(norm.logpdf(y, mean))


def true_evidence(sd, y=Y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + sd**2).logpdf(y)


def assert_is_the_model(posterior, sd):
    expected = stats.norm.logpdf(POINTS[:, 0], 0, sd) + stats.norm.logpdf(Y, POINTS).sum(axis=1)
    np.testing.assert_allclose(evaluate(posterior.target, POINTS), expected)


def reads_a_global(mean):
    return log_joint(mean, SD)


def reads_an_attribute(mean, scale=1.0):
    return log_joint(mean, scale * CONFIG.sd)


def loop_body(mean, _):
    return mean, reads_a_global(mean)


def growth(state, time):
    return SD + 0 * state


def times_sd(x):
    return SD * x


TIMES_SD = jnp.frompyfunc(times_sd, 1, 1)


class Model:
    def inner(self, mean):
        return reads_an_attribute(mean)

    def __call__(self, mean):
        return self.inner(mean)


READERS = {
    "global": reads_a_global,
    "attribute": reads_an_attribute,
    "method": Model().__call__,
    "object": Model(),
    "partial": functools.partial(reads_an_attribute, scale=1.0),
    "pytree": jax.tree_util.Partial(reads_an_attribute, scale=jnp.ones(())),
    "vmap": lambda mean: jax.vmap(reads_a_global)(mean[None])[0],
    "dict": lambda mean: log_joint(mean, TABLE["sd"]),
    "array": lambda mean: log_joint(mean, BUFFER)[0],
    "0-d array": lambda mean: log_joint(mean, CELL),
    "nested array": lambda mean: jax.jit(lambda x: log_joint(x, BUFFER)[0])(mean),
    "nested 0-d array": lambda mean: jax.jit(lambda x: log_joint(x, CELL))(mean),
    "jitted": jax.jit(reads_a_global),
    "jitted twice": jax.jit(jax.jit(reads_an_attribute)),
    "loop body": lambda mean: jax.lax.scan(loop_body, mean, length=1)[1][0],
    "branch": lambda mean: jax.lax.cond(mean > 0, reads_a_global, reads_a_global, mean),
    "rematerialised": jax.checkpoint(reads_a_global),
    "piecewise": lambda mean: jnp.piecewise(mean, [mean > -9], [reads_a_global, -jnp.inf]),
    "odeint": lambda mean: log_joint(mean, odeint(growth, 0.0, jnp.arange(2.0))[1]),
    "apply": lambda mean: log_joint(mean, jnp.ones(1).at[0].apply(times_sd)[0]),
    "ufunc": lambda mean: log_joint(mean, TIMES_SD(1.0)),
}


@pytest.mark.parametrize("reader", READERS)
def test_each_posterior_keeps_the_value_that_it_was_built_with(reader):
    posteriors = {}
    for sd in (10.0, 100.0):
        set_sd(sd)
        posteriors[sd] = jc.from_logdensity(READERS[reader], 0.0)
    set_sd(3.0)
    for sd, posterior in posteriors.items():
        assert_is_the_model(posterior, sd)


def test_a_loop_over_prior_scales_gives_each_its_own_evidence():
    posteriors = {}
    for sd in (1.0, 100.0):
        set_sd(sd)
        precision = len(Y) + sd**-2
        draws = np.random.default_rng(1).normal(Y.sum() / precision, precision**-0.5, 1001)
        posteriors[sd] = jc.from_draws(reads_a_global, draws)
    for sd, posterior in posteriors.items():
        assert_right(jc.evidence(KEY, posterior), true_evidence(sd))


def test_args_and_bounds_are_copied():
    y, lower = Y.copy(), np.array(-np.inf)
    posterior = jc.from_logdensity(log_joint, 0.0, (2.0, y), bounds=(lower, None))
    y[:] = 0
    assert_is_the_model(copy.deepcopy(posterior), 2.0)
    lower = np.zeros(1)
    posterior = jc.from_logdensity(lambda x: -x[0], np.ones(1), bounds=(lower, None))
    lower[:] = -5
    np.testing.assert_allclose(evaluate(posterior.target, POINTS), (POINTS - np.exp(POINTS))[:, 0])


def test_refilling_a_float64_array_between_float32_builds():
    y, values = np.zeros(3), []
    with jax.enable_x64(False):
        posteriors = []
        for value in (1.0, 2.0):
            y[:] = value
            posteriors.append(jc.from_logdensity(lambda x: jnp.sum(x + y), 0.0))
            values.append(evaluate(posteriors[-1].target, posteriors[-1].start))
    assert values == [3, 6]


def numpyro_scale():
    from numpyro.distributions import transforms

    class Scale(transforms.ParameterFreeTransform):
        def __call__(self, x):
            return SD * x

        def _inverse(self, y):
            return y / SD

        def log_abs_det_jacobian(self, x, y, intermediates=None):
            return jnp.log(SD) + 0 * x

    return Scale()


def tfp_scale():
    from tensorflow_probability.substrates.jax import bijectors

    return bijectors.Inline(
        forward_fn=lambda x: SD * x,
        inverse_fn=lambda y: y / SD,
        forward_log_det_jacobian_fn=lambda x: jnp.log(SD) + 0 * x,
        forward_min_event_ndims=0,
    )


@pytest.mark.parametrize("make_bound", [numpyro_scale, tfp_scale])
def test_a_transform_in_bounds_is_frozen_too(make_bound):
    bound, posteriors = make_bound(), {}
    for sd in (2.0, 5.0):
        set_sd(sd)
        posteriors[sd] = jc.from_logdensity(norm.logpdf, 10.0, bounds=bound)
    set_sd(3.0)
    for sd, posterior in posteriors.items():
        assert posterior.start == pytest.approx(10 / sd)
        assert posterior.coordinates.constrain(posterior.start)[0] == pytest.approx(10)
        expected = stats.norm.logpdf(POINTS[:, 0], 0, 1 / sd)
        np.testing.assert_allclose(evaluate(posterior.target, POINTS), expected)


def test_callbacks_that_print_alike_do_not_share_compiled_code():
    def on_host(level):
        def density(x):
            return jax.pure_callback(lambda x: x + level, x, x, vmap_method="expand_dims")

        return jc.from_logdensity(density, 0.0)

    for level in (1.0, 2.0):
        np.testing.assert_allclose(evaluate(on_host(level).target, POINTS), POINTS[:, 0] + level)


def test_a_whole_number_is_not_mistaken_for_a_variable():
    for number in range(4):  # one of them is the place of `k` among the inputs
        densities = (lambda x, n, k, j=number: (n - j) * x, lambda x, n, k: (n - k) * x)
        for density, slope in zip(densities, (12 - number, 3), strict=True):
            target = jc.from_logdensity(density, 0.0, (12, 9)).target
            np.testing.assert_allclose(evaluate(target, POINTS), slope * POINTS[:, 0])


def closing_over(y):
    def density(mean):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + log_joint(mean, 1.0, y) / 2, 0.0)

    return jc.from_logdensity(density, 0.0)


def test_a_new_closure_over_new_data_reuses_compiled_code():
    evaluate_with_gradients(closing_over(Y + 1).target, POINTS)
    with assert_nothing_compiles():
        values, _ = evaluate_with_gradients(closing_over(Y).target, POINTS)
    np.testing.assert_allclose(values, [log_joint(x, 1.0) for x in POINTS[:, 0]])


def test_posteriors_stack_and_are_differentiable_in_their_data():
    def at_a_point(posterior):
        return evaluate(posterior.target, POINTS[0])

    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), closing_over(Y), closing_over(-Y))
    expected = [log_joint(0.1, 1.0, y) for y in (Y, -Y)]
    np.testing.assert_allclose(jax.vmap(at_a_point)(batch), expected)
    for build in closing_over, lambda y: jc.from_logdensity(log_joint, 0.0, (1.0, y)):
        slopes = jax.jit(jax.grad(lambda y, build=build: at_a_point(build(y))))(Y)
        np.testing.assert_allclose(slopes, 0.1 - Y)


def test_a_python_number_stacks_with_an_array():
    posteriors = [jc.from_logdensity(log_joint, 0.1, (sd,)) for sd in (2.0, np.float64(3))]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *posteriors)
    found = jax.vmap(lambda posterior: evaluate(posterior.target, posterior.start))(batch)
    np.testing.assert_allclose(found, [log_joint(0.1, sd) for sd in (2.0, 3.0)])


def _effect_prior(mean, effect):
    return norm.logpdf(effect, mean, SD)


def _row_likelihood(mean, effect, y):
    return norm.logpdf(y, effect)


def _sample_effect(key, mean):
    return mean + SD * jax.random.normal(key)


@pytest.mark.parametrize(
    ("integrate", "tolerance"),
    [
        (jc.integrate_out, 1e-6),
        (functools.partial(jc.average_out, KEY, sample_effect=_sample_effect), 0.15),
    ],
    ids=["quadrature", "monte carlo"],
)
def test_integrated_effects_are_read_at_each_call_and_frozen_by_a_posterior(integrate, tolerance):
    def expected(sd):  # at a mean of 0.1
        terms = stats.norm.logpdf([0.1, *Y[:3]], [0, 0.1, 0.1, 0.1], [1, *[np.hypot(1, sd)] * 3])
        return pytest.approx(terms.sum(), abs=tolerance)

    y = Y[:3].copy()
    density = integrate(norm.logpdf, _effect_prior, _row_likelihood, y)
    y[:] = 0
    for sd in (0.5, 2.0):
        set_sd(sd)
        assert density(0.1) == expected(sd)
    set_sd(0.5)
    posterior = jc.from_logdensity(density, 0.1)
    set_sd(2.0)
    assert evaluate(posterior.target, posterior.start) == expected(0.5)


def _conditional():
    precision = len(Y) + CONFIG.sd**-2
    return Y.sum() / precision, precision**-0.5


GIBBS = jc.GibbsBlock(
    "mean",
    lambda key, state: _conditional()[0] + _conditional()[1] * jax.random.normal(key),
    lambda state: norm.logpdf(state["mean"], *_conditional()),
)


def of_state(state):
    return reads_an_attribute(state["mean"])


def test_the_blocks_of_a_sampler_are_read_at_each_call():
    for sd in (0.1, 100.0):
        set_sd(sd)
        result = jc.chib_jeliazkov(KEY, of_state, [GIBBS], {"mean": 0.0})
        assert result.reliable
        assert result.log_evidence == pytest.approx(true_evidence(sd))


@pytest.mark.parametrize("reader", ["attribute", "array", "loop body"])
def test_replicate_reads_them_at_each_call(reader):
    def fn(key):
        return READERS[reader](jnp.asarray(0.1))

    for sd in (10.0, 100.0):
        set_sd(sd)
        np.testing.assert_allclose(jc.replicate(KEY, fn, 2), log_joint(0.1, sd))
