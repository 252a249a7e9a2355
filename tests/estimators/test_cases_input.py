"""Input that cannot be used: the error names the cause and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcopula as jc
from tests.problems import AT_MEDIAN, BRIDGES, KEY, SHAPE, Problem, estimate, fired

NORMAL = Problem()


def spherical(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


def named(draws):
    return {"alpha": draws[..., 0], "beta": draws[..., 1:]}


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_an_impossible_value_is_located(value):
    draws = NORMAL.draws()
    draws[2, 31, 2] = value
    with pytest.raises(ValueError, match=r"Draw 31 of chain 2 .*'beta\[1\]'"):
        jc.from_draws(spherical, named(draws), 2)


def test_a_value_outside_its_bounds_is_located():
    draws = np.abs(NORMAL.draws())
    draws[3, 7, 0] = -0.1
    with pytest.raises(ValueError, match=r"Draw 7 of chain 3 .*'alpha'.*outside its bounds"):
        jc.from_draws(spherical, named(draws), 2, bounds={"alpha": (0, None)})


def test_masked_padding_is_not_read_as_draws():
    draws = np.ma.array(NORMAL.draws())
    draws[1, 990:] = np.ma.masked
    with pytest.raises(ValueError, match="Draw 990 of chain 1"):
        NORMAL.posterior(draws)


@pytest.mark.parametrize("method", BRIDGES)
def test_padding_where_the_density_is_zero_is_located(method):
    problem = Problem("exponential")
    draws = problem.draws()
    draws[2, 990:, 1] = -99
    with pytest.raises(ValueError, match=r"draw 990 of chain 2.*'position\[1\]'"):
        estimate(method, problem.posterior(draws))


@pytest.mark.parametrize("method", AT_MEDIAN)
def test_a_median_where_the_density_is_zero_is_flagged(method):
    with pytest.warns(jc.EvidenceWarning, match="not finite at the componentwise median"):
        result = estimate(method, Problem("exponential").posterior(NORMAL.draws() - 5))
    assert not result.reliable


def test_inside_jit_a_bad_value_clears_reliable():
    draws = NORMAL.draws()
    draws[2, 31, 2] = np.nan
    posterior = jax.jit(NORMAL.posterior)(draws)
    result = jax.jit(jc.warp_bridge)(KEY, posterior)
    assert not result.reliable
    assert "Draw 31 of chain 2" in result.messages[0]
    with pytest.raises(ValueError, match="Draw 31 of chain 2"):
        jc.warp_bridge(KEY, posterior)


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (4, 3), (20,), (50, 100), SHAPE, (4, 5000, 10)])
def test_too_few_draws_get_advice(shape):
    with pytest.raises(ValueError, match=r"at least .* needed.*batch_ndims=2"):
        jc.from_draws(spherical, np.ones(shape))


def test_swapped_axes_get_advice():
    with pytest.raises(ValueError, match="swap the first two axes"):
        jc.from_draws(spherical, NORMAL.draws().swapaxes(0, 1), 2)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda x: 0.1 + 0 * x[..., 0], "constant"),
        (lambda x: 1e15 + x[..., 2], "constant"),
        (lambda x: x[..., 0], "a copy"),
        (lambda x: 1 - x[..., 0] / 3 - x[..., 1], "linear function"),
        (lambda x: np.round(x[..., 2]), "integer"),
    ],
)
def test_a_degenerate_column_is_named(column, words):
    draws = NORMAL.draws()
    draws[..., 2] = column(draws)
    with pytest.raises(ValueError, match=rf"'beta\[1\]' .*{words}"):
        jc.from_draws(spherical, named(draws), 2)


@pytest.mark.parametrize("dtype", [int, bool])
def test_discrete_draws_are_named(dtype):
    draws = {"alpha": NORMAL.draws(), "count": np.ones(SHAPE[:2], dtype)}
    with pytest.raises(ValueError, match=r"'count'.*Sum a discrete parameter out"):
        jc.from_draws(spherical, draws, 2)


def test_chains_that_shared_a_key_are_flagged():
    draws = NORMAL.draws()
    draws[2] = draws[1]
    with pytest.warns(jc.EvidenceWarning, match="Chain 2 is a copy"):
        result = jc.warp_bridge(KEY, NORMAL.posterior(draws))
    assert "repeated_chain" in fired(result)
    assert not result.reliable


@pytest.mark.parametrize(
    "convert", [jnp.asarray, np.ndarray.tolist, xr.DataArray, np.asfortranarray]
)
def test_other_kinds_of_array_give_the_same_result(convert):
    expected = jc.warp_bridge(KEY, NORMAL.posterior()).log_evidence
    assert jc.warp_bridge(KEY, NORMAL.posterior(convert(NORMAL.draws()))).log_evidence == expected


@pytest.mark.parametrize(
    ("draws", "batch_ndims", "words"),
    [
        ([np.ones((100, 3)), np.ones((90, 3))], 2, "unequal length"),
        ([[1.0] * 100, [1.0] * 90], 2, "unequal length"),
        ({"a": np.ones(100), "b": np.ones(90)}, 1, "same leading sizes"),
        ([np.ones((1000, 10))] * 4, 2, "np.stack"),
        ([np.ones(3)] * 100, 1, "np.stack"),
        ([{"a": 1.0}] * 100, 1, "np.stack"),
        (pd.DataFrame({"a": np.ones(100)}), 1, "DataFrame.*to_numpy"),
        (xr.Dataset({"a": ("draw", np.ones(100))}), 1, "Dataset.*to_numpy"),
        (np.ones(100, complex), 1, "real numbers"),
        ("draws.csv", 1, "real numbers"),
        ({}, 1, "no array"),
        (None, 1, "no array"),
        (np.ones((100, 0)), 1, "no parameters"),
        (np.ones(100), 2, "chain, draw"),
        (np.ones(100), 0, "Pass 1"),
    ],
)
def test_ragged_input_says_what_to_pass(draws, batch_ndims, words):
    with pytest.raises(ValueError, match=words):
        jc.from_draws(spherical, draws, batch_ndims)


def test_a_list_can_be_a_position():
    draws = list(np.moveaxis(NORMAL.draws(), -1, 0))
    assert repr(jc.from_draws(spherical, draws, 2)) == "Posterior(3 parameters, 4 x 1000 draws)"


@pytest.mark.parametrize(
    ("function", "options", "error", "words"),
    [
        (lambda x: -(x**2), {}, ValueError, "one scalar"),
        (lambda x: (x.sum(), x), {}, ValueError, "one scalar"),
        (lambda x: None, {}, ValueError, "one scalar"),
        (lambda x: np.exp(x).sum(), {}, TypeError, "from_callable"),
        (lambda x: 0.0 if x[0] > 0 else -1.0, {}, TypeError, "from_callable"),
        (lambda x: jnp.ones(4) @ x, {}, TypeError, r"position of shape \(3,\)"),
        (3.0, {}, TypeError, "must be a function"),
        (spherical, {"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
        (spherical, {"args": ("logit",)}, TypeError, "functools.partial"),
        (spherical, {"batch_size": 0}, ValueError, "batch_size"),
    ],
)
def test_an_unusable_density_is_explained(function, options, error, words):
    with pytest.raises(error, match=words):
        jc.from_logdensity(function, np.ones(3), **options)


@pytest.mark.parametrize("start", [np.nan, np.inf, 0.0, -1.0])
def test_a_start_outside_the_bounds_is_named(start):
    with pytest.raises(ValueError, match="starting value of 'scale'"):
        jc.from_logdensity(spherical, {"mean": 0, "scale": start}, bounds={"scale": (0, None)})


@pytest.mark.parametrize("dimension", [5001, 10**7])
def test_too_many_parameters_are_refused_before_the_density_is_called(dimension):
    def never(position):
        raise AssertionError

    with pytest.raises(ValueError, match=r"limit of 5,000.*Integrate the latent variables out"):
        jc.from_logdensity(never, np.broadcast_to(0.0, dimension))
    with pytest.raises(ValueError, match=r"limit of 100,000.*Integrate the latent variables out"):
        jc.from_draws(never, np.broadcast_to(0.0, (10_000, 20 * dimension)))


@pytest.mark.parametrize("method", ["laplace", "laplace_bridge", "warp_bridge"])
@pytest.mark.parametrize("shape", [(6000, 5001), (300, 400)])
def test_a_dense_method_refuses_what_only_evidence_can_take(method, shape):
    def run(draws):
        return estimate(method, jc.from_draws(spherical, draws))

    if method == "laplace" and shape == (300, 400):  # it fits nothing to the draws
        assert jax.eval_shape(run, jax.ShapeDtypeStruct(shape, float)).log_evidence.shape == ()
        return
    with pytest.raises(ValueError, match=r"(limit of 5,000|402 are needed).*jc\.evidence"):
        jax.eval_shape(run, jax.ShapeDtypeStruct(shape, float))


@pytest.mark.parametrize("method", [*AT_MEDIAN, "copula_bridge"])
def test_the_robust_fits_have_a_lower_limit(method):
    draws = jax.ShapeDtypeStruct((4000, 2001), float)
    with pytest.raises(ValueError, match=r"limit of 2,000.*jc\.evidence"):
        jax.eval_shape(lambda draws: estimate(method, jc.from_draws(spherical, draws)), draws)
