"""TFP's joint distributions. The example, run in test_examples.py, covers a real sampler."""

import jax
import numpy as np
import pytest
from scipy import signal, stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from tests.model.adapters.common import CHAINS, assert_integrates_to, assert_right, bridge

tfd = tfp.distributions
ONE = np.float64(1)


@pytest.fixture(scope="module")
def fit():
    counts = np.array([3.0, 0, 5, 1])

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        shares = yield tfd.Dirichlet(np.ones(4), name="shares")
        a = yield tfd.Uniform(0 * ONE, ONE, name="a")
        yield tfd.Multinomial(counts.sum(), probs=shares, name="counts")
        yield tfd.Uniform(a, np.ones(6), name="b")

    random = np.random.default_rng(0)
    batch = CHAINS[::-1]  # TFP puts the chains second
    a = random.uniform(size=batch)
    draws = [random.dirichlet(1 + counts, batch), a, random.uniform(a[..., None], 1, (*batch, 6))]
    truth = stats.dirichlet_multinomial.logpmf(counts, np.ones(4), counts.sum())
    return model.experimental_pin(counts=counts), draws, truth


@pytest.mark.slow
def test_simplex_and_moving_bound(fit):
    pinned, draws, truth = fit
    assert_right(bridge(jc.from_tfp(pinned, draws)), truth)


def test_chains_may_come_first_and_draws_may_be_named(fit):
    pinned, draws, _ = fit
    named = {name: x.swapaxes(0, 1) for name, x in zip(["shares", "a", "b"], draws, strict=True)}
    expected = jc.from_tfp(pinned, draws, chain_axis=1).draws
    assert expected.shape == (*CHAINS, 10)
    np.testing.assert_array_equal(jc.from_tfp(pinned, named).draws, expected)
    with pytest.raises(ValueError, match="have 2 parts"):
        jc.from_tfp(pinned, draws[:2])


def prior_alone(prior):
    parts = {"x": prior, "y": tfd.Deterministic(ONE)}
    return tfd.JointDistributionNamed(parts).experimental_pin(y=ONE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda: tfd.Sample(tfd.Dirichlet(np.array([2.0, 3])), 2),
        lambda: tfd.LKJ(3, 2 * ONE),
        lambda: tfd.CholeskyLKJ(3, 2 * ONE),
    ],
)
def test_a_prior_alone_has_log_evidence_zero(prior):
    assert_integrates_to(jc.from_tfp(prior_alone(prior())), 0)


def test_a_sequential_model_alone():
    model = tfd.JointDistributionSequential([tfd.Normal(ONE, 1), lambda mean: tfd.Normal(mean, 1)])
    result = jc.laplace(jc.from_tfp(model.experimental_pin([None, 3 * ONE])))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(3, 1, np.sqrt(2)), abs=1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: tfd.Bernoulli(0.0), "'x' is not one continuous array"),
        (lambda: tfd.Poisson(ONE), "'x' is discrete"),
        (lambda: tfd.LKJ(3, ONE, input_output_cholesky=True), "'x' has input_output_cholesky"),
        (lambda: tfd.Normal(np.zeros(2), 1), "batch of models"),
    ],
)
def test_what_cannot_be_integrated_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        jc.from_tfp(prior_alone(prior()))


def test_a_model_that_is_not_pinned():
    with pytest.raises(TypeError, match="experimental_pin"):
        jc.from_tfp(tfd.JointDistributionNamed({"x": tfd.Normal(0, 1)}), {"x": np.zeros(100)})


def chains_of(num_draws, num_chains, correlation):
    noise = np.random.default_rng(0).normal(size=(num_draws, num_chains))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)


@pytest.mark.parametrize("correlation", [0, 0.5, -0.3])
def test_more_chains_than_draws_are_not_transposed(correlation):
    pinned, draws = prior_alone(tfd.Normal(0 * ONE, 1)), chains_of(200, 256, correlation)
    np.testing.assert_array_equal(jc.from_tfp(pinned, draws).draws[..., 0], draws.T)


def test_many_chains_that_come_first_are_told_by_their_serial_correlation():
    pinned, draws = prior_alone(tfd.Normal(0 * ONE, 1)), chains_of(200, 256, 0.5).T[:100]
    np.testing.assert_array_equal(jc.from_tfp(pinned, draws).draws[..., 0], draws)
    with pytest.raises(ValueError, match="chain_axis=1"):
        jax.jit(lambda x: jc.from_tfp(pinned, x).draws)(draws)
