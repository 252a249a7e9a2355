"""Densities that run on the host. The emcee example, run in test_examples.py, covers a sampler."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxcopula as jc
from jaxcopula._model.target import evaluate, evaluate_with_gradients
from tests.model.adapters.common import CHAINS, assert_right, estimate

SHAPE = 3.0
DRAWS = np.random.default_rng(0).gamma(SHAPE, size=(*CHAINS, 10))
TRUTH = 10 * special.gammaln(SHAPE)


def log_gamma(x, shape):
    assert isinstance(x, np.ndarray) and x.dtype == np.float64
    return np.sum((shape - 1) * np.log(x) - x, axis=-1)


def build(function=log_gamma, **options):
    return jc.from_callable(function, DRAWS, 2, (SHAPE,), (0, None), **options)


def test_one_point_at_a_time_and_every_call_is_counted():
    calls = []

    def counted(x, shape):
        calls.append(x.shape)
        value = float(log_gamma(x, shape))
        x[:] = np.nan  # careless code may write to its argument
        return value

    posterior = build(counted)
    calls.clear()
    result = estimate(posterior)
    assert_right(result, TRUTH)
    assert set(calls) == {(10,)}
    assert len(calls) == result.diagnostics["num_evaluations"] + 1  # which checks for a change


def test_batches_give_the_same_values():
    sizes = []

    def counted(x, shape):
        sizes.append(len(x))
        return log_gamma(x, shape)

    batched = build(counted, vectorized=True, batch_size=1500)
    sizes.clear()
    np.testing.assert_allclose(
        evaluate(batched.target, batched.draws), evaluate(build().target, batched.draws)
    )
    assert sizes == [1500, 1500, 1000]


def test_a_gradient_is_carried_through_the_bounds():
    posterior = build(gradient_fn=lambda x, shape: (shape - 1) / x - 1, vectorized=True)
    _, gradients = evaluate_with_gradients(posterior.target, posterior.draws)
    np.testing.assert_allclose(gradients, SHAPE - DRAWS, atol=1e-9)
    assert_right(estimate(posterior), TRUTH)


def test_dict_positions_and_arguments_that_are_not_arrays():
    def function(position, options):
        return options["value"] - position["a"] ** 2 - np.sum(position["b"] ** 2)

    draws = {"a": DRAWS[..., 0], "b": DRAWS[..., 1:]}
    posterior = jc.from_callable(function, draws, 2, ({"value": 1, "label": "text"},))
    np.testing.assert_allclose(evaluate(posterior.target, posterior.draws), 1 - (DRAWS**2).sum(-1))


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_goes_to_standard_error_and_not_into_logs_unasked(progress, capsys):
    posterior = build(progress=progress)
    evaluate(posterior.target, posterior.draws)
    output = capsys.readouterr()
    assert not output.out
    assert "4000/4000" in output.err if progress else not output.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": lambda x, shape: x}, "one number for each position"),
        ({"function": lambda x, shape: (0.0, 1.0)}, "blobs"),
        ({"function": lambda x, shape: None}, "returned None"),
        ({"function": lambda x, shape: x.sum(), "vectorized": True}, "one result for each"),
        ({"gradient_fn": lambda x, shape: x[:3]}, "gradient_fn must return the shape"),
    ],
)
def test_a_function_that_returns_the_wrong_thing(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(build(**options))


def test_what_needs_a_traceable_density_says_so():
    with pytest.raises(TypeError, match="cannot be evaluated inside jit"):
        jax.jit(estimate)(build())
    with pytest.raises((TypeError, ValueError), match="works from draws"):
        jc.laplace(build())


def test_refilling_a_buffer_changes_no_posterior_and_other_arguments_stay_themselves():
    def function(x, shape, nested, log):
        log.append(1)
        return log_gamma(x, shape) + nested["offsets"][0].sum()

    shape, offsets, log = np.array(SHAPE), np.ones(2), []
    posterior = jc.from_callable(function, DRAWS, 2, (shape, {"offsets": [offsets]}, log))
    shape[...], offsets[:], log[:] = 9, 9, []
    found = evaluate(posterior.target, DRAWS[0, :3])
    np.testing.assert_allclose(found, log_gamma(DRAWS[0, :3], SHAPE) + 2)
    assert len(log) == 3


def test_a_function_whose_outside_variables_have_changed_is_refused():
    prior = {"constant": 0.0}
    posterior = build(lambda x, shape: prior["constant"] + log_gamma(x, shape))
    prior["constant"] = 0.5
    with pytest.raises(ValueError, match="a variable that it reads has changed"):
        estimate(posterior)
