"""Awkward but valid posteriors: each estimator is right, or says why it may not be."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import jaxcopula as jc
from benchmarks.large import conjugate_regression
from tests.problems import (
    AT_MEDIAN,
    AT_MODE,
    BRIDGES,
    CORRELATED,
    ESTIMATORS,
    FROM_DRAWS,
    KEY,
    SHAPE,
    Problem,
    assert_flagged,
    assert_right,
    estimate,
    estimate_quietly,
    fired,
)

every_estimator = pytest.mark.parametrize("method", ESTIMATORS)
every_bridge = pytest.mark.parametrize("method", BRIDGES)


def binomial(probability):
    return np.log(45) + 2 * jnp.log(probability) + 8 * jnp.log1p(-probability)


def binomial_draws():
    return np.random.default_rng(0).beta(3, 9, 1001)


@pytest.mark.parametrize("method", ["copula_laplace", *FROM_DRAWS])
def test_constants_are_kept(method):
    result = estimate(method, jc.from_draws(binomial, binomial_draws(), bounds=(0, 1)))
    assert_right(result, -2.397895, bias=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", FROM_DRAWS)
@pytest.mark.parametrize("bound", [0, 1])
def test_a_draw_on_its_bound_gives_an_answer_and_a_warning(method, bound):
    draws = binomial_draws()
    draws[17] = bound
    with pytest.warns(jc.EvidenceWarning, match="on a bound.*'position'") as caught:
        result = estimate(method, jc.from_draws(binomial, draws, bounds=(0, 1)))
    assert [warning.filename for warning in caught] == [estimate.__code__.co_filename]
    assert result.diagnostics["num_on_bound"] == 1
    assert_right(result, -2.397895, bias=0.15)


@pytest.mark.slow
def test_many_draws_on_a_bound_are_flagged():
    draws = binomial_draws()
    draws[::20] = 0
    result = estimate_quietly("evidence", jc.from_draws(binomial, draws, bounds=(0, 1)))
    assert "mass_on_bound" in fired(result)
    assert not result.reliable


def multinomials(probabilities, counts):
    """Multinomial counts, each under a flat Dirichlet prior."""
    return sum(
        special.gammaln(p.shape[-1]) + jax.scipy.special.gammaln(n.sum() + 1)
        + jnp.sum(n * jnp.log(p) - jax.scipy.special.gammaln(n + 1))
        for p, n in zip(probabilities, counts, strict=True)
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "shape", "methods"),
    [
        ((2,), (1, 1001), ["evidence"]),
        ((3, 2), SHAPE[:2], ["copula_laplace", *FROM_DRAWS]),
        ((10,), SHAPE[:2], ["warp_bridge"]),
    ],
)
def test_simplexes(sizes, shape, methods):
    rng = np.random.default_rng(0)
    counts = tuple(rng.integers(3, 20, size).astype(float) for size in sizes)
    draws = tuple(rng.dirichlet(n + 1, shape) for n in counts)
    # Under a flat prior, every way to share out the total is equally likely.
    truth = -sum(np.log(special.comb(n.sum() + len(n) - 1, len(n) - 1)) for n in counts)
    posterior = jc.from_draws(multinomials, draws, 2, (counts,), bounds="simplex")
    for method in methods:
        assert_right(estimate(method, posterior), truth)


@every_bridge
@pytest.mark.parametrize("family", ["exponential", "exponential_nan", "uniform"])
def test_proposals_outside_an_undeclared_support_count_as_zero(method, family):
    result = estimate(method, Problem(family).posterior())
    assert_right(result, 0)
    assert result.std_error < 0.03  # so that dropping those proposals would show
    count = int(result.diagnostics["num_outside_support"])
    assert count > 0
    assert f"{count:,} proposals" in " ".join(result.messages)


@every_bridge
@pytest.mark.parametrize("family", ["student", "cauchy", "kinked", "nan_gradient", "two_modes"])
def test_heavy_tails_kinks_nan_gradients_and_visited_modes(method, family):
    assert_right(estimate(method, Problem(family, scale=CORRELATED).posterior()), 0)


def test_a_density_without_a_derivative_rule():
    def log_density(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: -(x**2) / 2, like, x, vmap_method="expand_dims")

    posterior = jc.from_draws(log_density, np.random.default_rng(0).normal(size=1001))
    for method in FROM_DRAWS:
        assert_right(estimate(method, posterior), np.log(2 * np.pi) / 2)
    assert "no_gradients" in fired(jc.evidence(KEY, posterior))
    for method in AT_MODE:
        with pytest.raises(TypeError, match="cannot differentiate"):
            estimate(method, posterior)


@every_estimator
@pytest.mark.parametrize(
    ("location", "scale"), [(1e9, 1), (0, [1e-8, 1, 1e8]), (0, 1e-25), (-1e27, 1e25)]
)
def test_extreme_locations_and_scales(method, location, scale):
    problem = Problem("log_gamma", location, np.array(scale))
    assert_right(estimate(method, problem.posterior()), 0, bias=0.3)


@every_bridge
@pytest.mark.parametrize("repeats", [5, 20])
def test_repeated_draws_as_from_metropolis(method, repeats):
    problem = Problem("log_gamma", scale=CORRELATED)
    draws = np.repeat(problem.draws()[:, : SHAPE[1] // repeats], repeats, axis=1)
    assert_right(estimate(method, problem.posterior(draws)), 0)


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("modes", [(6, 6, -6, -6), (6, -6, 6, -6)])
def test_chains_stuck_in_different_modes_are_weighed_or_flagged(method, modes):
    draws = Problem().draws() + np.array(modes)[:, None, None]
    result = estimate_quietly(method, Problem("two_modes").posterior(draws))
    if method == "evidence":  # it weighs the modes itself
        assert_right(result, 0.0)
        assert "separate_modes" in fired(result)
    else:
        assert_flagged(result, "not_mixed")


def gamma_draws(shape):
    return np.random.default_rng(0).gamma(shape, size=SHAPE)


@pytest.mark.slow
@every_bridge
@pytest.mark.parametrize(
    "draws",
    [gamma_draws(2), np.log(gamma_draws(3)), np.log(gamma_draws(1))],
    ids=["constrained draws", "missing Jacobian", "doubled Jacobian"],
)
def test_a_bridge_flags_draws_in_the_wrong_coordinates(method, draws):
    with pytest.warns(jc.EvidenceWarning, match="not from this density"):
        assert not estimate(method, Problem("log_gamma").posterior(draws)).reliable


@pytest.mark.parametrize("method", AT_MEDIAN)
def test_one_evaluation_is_enough_to_flag_draws_on_another_scale(method):
    with pytest.warns(jc.EvidenceWarning, match="not from this density"):
        assert not estimate(method, Problem("log_gamma").posterior(gamma_draws(2))).reliable


@pytest.mark.parametrize("method", FROM_DRAWS)
def test_no_overlap_ends_flagged(method):
    result = estimate_quietly(method, Problem().posterior(Problem(location=20).draws()))
    assert not result.reliable
    assert "NOT RELIABLE" in str(result)


@every_bridge
@pytest.mark.parametrize("value", [15, 100, 1e12])
def test_one_wild_draw_is_harmless_or_flagged(method, value):
    draws = Problem().draws()
    draws[1, 5, 1] = value
    result = estimate_quietly(method, Problem().posterior(draws))
    if value == 15:
        assert_right(result, 0)
        assert result.std_error < 0.05
    else:
        assert_flagged(result, "stray_draw")


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize(
    ("problem", "fault_of_hessian"),
    [
        (Problem(scale=[[1, 0, 0], [-1 / 2000, 1e-6, 0], [0, 0, 1]], dtype=np.float32), "ridge"),
        (Problem(location=1e4, dtype=np.float32), None),
        (Problem(scale=1e-25, dtype=np.float32), "no_derivatives"),
        (Problem(log_evidence=-1e4, dtype=np.float32), None),
    ],
    ids=["like an uncentred regression", "far away", "tiny", "large density"],
)
@pytest.mark.usefixtures("without_float64")
def test_float32_is_right_unless_it_cannot_hold_the_hessian(method, problem, fault_of_hessian):
    with jax.enable_x64(False):
        result = estimate_quietly(method, problem.posterior())
    if method in AT_MODE and fault_of_hessian:
        assert_flagged(result, fault_of_hessian)
    else:
        assert_right(result, problem.log_evidence)


@pytest.mark.slow
@every_estimator
@pytest.mark.usefixtures("without_float64")
def test_float32_cannot_resolve_a_log_density_of_ten_million(method):
    with jax.enable_x64(False), pytest.warns(jc.EvidenceWarning, match="Use float64"):
        result = estimate(method, Problem(log_evidence=-1e7, dtype=np.float32).posterior())
    assert not result.reliable


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxcopula; "
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("method", AT_MODE)
@pytest.mark.parametrize(
    ("family", "start", "flag", "words"),
    [
        ("saddle", (1, 0, 1), "saddle", r"saddle.*position\[1\]"),
        ("ridge", (1, 2, 3), "ridge", r"ridge.*position\[[12]\]"),
        ("flat_top", (1, 2, 3), "ridge", r"flat top.*position\[1\]"),
        ("unbounded", (1, 2, 3), "ridge", "proper prior"),
        ("exponential", (1, 2, 3), "mode_on_boundary", "boundary"),
        ("exponential_nan", (1, 2, 3), "mode_on_boundary", "boundary"),
        ("kinked", (0.3, 0.5, 0.7), "not_converged", "kink"),
        ("nan_gradient", (1, 2, 3), "no_derivatives", "not finite"),
    ],
)
def test_a_bad_mode_is_named(method, family, start, flag, words):
    with pytest.warns(jc.EvidenceWarning, match=words):
        result = estimate(method, Problem(family).without_draws(start))
    assert not result.reliable
    assert flag in fired(result)


@pytest.mark.parametrize("method", AT_MODE)
def test_a_start_where_the_density_is_zero_is_refused(method):
    with pytest.raises(ValueError, match="-inf at the start"):
        estimate(method, Problem("exponential").without_draws((1, -1, 1)))


def test_an_unused_parameter_with_a_proper_prior_changes_nothing():
    def log_density(position):
        return binomial(position["p"]) + jnp.sum(stats.norm.logpdf(position["spare"]))

    rng = np.random.default_rng(0)
    draws = {"p": rng.beta(3, 9, SHAPE[:2]), "spare": rng.normal(size=(*SHAPE[:2], 2))}
    posterior = jc.from_draws(log_density, draws, 2, bounds={"p": (0, 1)})
    assert_right(jc.evidence(KEY, posterior), -2.397895)


@pytest.mark.slow
def test_fifty_parameters():
    posterior, truth = conjugate_regression(dimension=50, num_observations=200, num_draws=4000)
    assert_right(jc.evidence(KEY, posterior), truth)
    assert "noisy_fit" in fired(estimate_quietly("t_copula", posterior))


def test_the_batch_size_does_not_change_the_result():
    problem = Problem("log_gamma")
    default, small = (jc.evidence(KEY, problem.posterior(batch_size=size)) for size in (None, 7))
    assert float(small.log_evidence) == pytest.approx(float(default.log_evidence), abs=1e-6)
