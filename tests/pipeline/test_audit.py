"""Draws with a gap that a flexible fit could copy, and sound draws that only look suspect."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxcopula as jc
from benchmarks.stress.cases import case
from jaxcopula._pipeline.audit import tails
from jaxcopula._runtime.checks import Check
from jaxcopula._sampling.bridge.solver import LogRatios
from tests.problems import KEY, assert_flagged, assert_right, estimate_quietly

SHAPE = (4, 500, 12)


def without_a_tail(draws, share):
    rows = draws.reshape(-1, draws.shape[-1])
    return rows[rows[:, 0] > np.quantile(rows[:, 0], share)][: SHAPE[0] * SHAPE[1]].reshape(SHAPE)


def laplace(x):
    return jnp.sum(stats.laplace.logpdf(x))


@pytest.mark.parametrize(
    ("log_density", "sampler"),
    [(lambda x: jnp.sum(stats.cauchy.logpdf(x)), "standard_cauchy"), (laplace, "laplace")],
)
def test_a_missing_tail_is_flagged_though_the_fit_copies_it(log_density, sampler):
    draws = getattr(np.random.default_rng(0), sampler)(size=(4, 700, 12))
    posterior = jc.from_draws(log_density, without_a_tail(draws, 0.15), 2)
    assert_flagged(estimate_quietly("evidence", posterior), "missed_mass", "draws_mismatch")


def test_draws_that_fill_only_the_middle_of_a_box_are_flagged():
    draws = np.random.default_rng(0).uniform(0.15, 0.85, SHAPE)
    posterior = jc.from_draws(lambda x: jnp.sum(stats.uniform.logpdf(x)), draws, 2)
    assert_flagged(estimate_quietly("evidence", posterior), "missed_mass", "draws_mismatch")


def test_a_jump_in_the_density_is_no_gap_though_the_mean_gradient_is_not_zero():
    def log_density(x):
        return laplace(x) + jnp.log(jnp.where(x[0] > 0, 1.6, 0.4))

    rng = np.random.default_rng(0)
    draws = rng.laplace(size=SHAPE)
    draws[..., 0] = np.abs(draws[..., 0]) * rng.choice([1, -1], SHAPE[:2], p=[0.8, 0.2])
    assert_right(jc.evidence(KEY, jc.from_draws(log_density, draws, 2)), 0)


def test_a_later_finding_cannot_clear_a_flag():
    check = Check("fault", "A fault.")
    assert not (check.fires(np.True_) | check.fires(np.False_)).is_reliable()
    assert not jax.jit(lambda x: (check.fires(x) | check.fires(~x)).is_reliable())(True)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_slice_that_the_draws_lack_is_flagged(seed):
    draws = np.random.default_rng(seed).uniform(0.04 * (np.arange(12) == 0), 1, SHAPE)
    posterior = jc.from_draws(lambda x: jnp.sum(stats.uniform.logpdf(x)), draws, 2)
    result = estimate_quietly("evidence", posterior)
    assert_flagged(result, "missed_mass")
    assert result.diagnostics["mass_beyond"] == pytest.approx(0.04, abs=0.015)


def test_sound_draws_from_a_slanted_cone_are_not_flagged():
    """A flow matches this density at every draw, with nearly all of its own mass outside."""
    rng = np.random.default_rng(0)
    mixing = np.eye(12) + 0.3 * rng.normal(size=(12, 12))
    draws, inverse = rng.exponential(size=SHAPE) @ mixing, np.linalg.inv(mixing)
    posterior = jc.from_draws(lambda x: jnp.sum(stats.expon.logpdf(x @ inverse)), draws, 2)
    result = jc.evidence(KEY, posterior)
    assert_right(result, np.linalg.slogdet(mixing)[1])
    assert result.std_error < 0.04


@pytest.mark.slow
def test_a_second_estimate_that_shows_a_cut_is_not_discarded():
    """Of two skewed modes, one lacks a tail. The first fit copies the cut, and looks sound."""
    chosen = case(20113)
    result = estimate_quietly("evidence", chosen.build(), jax.random.key(20113))
    assert_flagged(result, "draws_mismatch", "missed_mass")
    assert result.log_evidence == pytest.approx(chosen.truth, abs=0.02)


@pytest.mark.slow
def test_the_error_allows_for_heavy_tails_that_tempering_hardly_reaches():
    chosen = case(20159)  # five mixed Cauchy variables, with no draws
    assert_right(jc.evidence(jax.random.key(20159), chosen.build()), chosen.truth)


@pytest.mark.parametrize(
    ("error", "is_tempered", "added"),
    [(0.03, False, 0.01), (0.03, True, 0.01), (0.004, False, 0.004), (0.004, True, 0.01)],
)
def test_mass_that_only_the_draws_reach_counts_once(error, is_tempered, added):
    """Half of its 2% counts, though for a user's draws no more than the error itself."""
    at_draws = np.where(np.arange(2000) % 50, 0, np.log(50)).reshape(2, 2, 500)
    bridge, ones = LogRatios(at_draws, np.zeros((4, 2, 64)), 4), np.ones(8)
    stretched = -np.inf * ones, ones, 3 * ones, ones, ones, None, 2  # none has any mass
    bounds = tails._unvouched_bounds(at_draws, is_tempered, False)
    found, _ = tails._measured(*stretched, bridge, 0.0, error, bounds)
    assert found == pytest.approx(np.hypot(error, added))
    annealed = tails._unvouched_bounds(0 * at_draws, is_tempered, True)  # which reach it all
    assert tails._measured(*stretched, bridge, 0.0, error, annealed)[0] == pytest.approx(error)


@pytest.mark.slow
def test_a_support_too_thin_to_temper_is_no_error():
    chosen = case(20642)  # sound draws from a slanted cone, whose edges pass for peaks
    result = estimate_quietly("evidence", chosen.build(), jax.random.key(20642))
    assert abs(result.log_evidence - chosen.truth) < 4 * result.std_error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [40880, 50148], ids=["mixed kinks", "a slanted funnel"])
def test_sound_draws_that_seem_to_lack_a_shallow_neck_keep_their_estimate(seed):
    chosen = case(seed)
    assert_right(jc.evidence(jax.random.key(seed), chosen.build()), chosen.truth)


@pytest.mark.slow
def test_a_collapse_that_fails_does_not_replace_a_sound_estimate():
    chosen = case(210)  # a slanted funnel, which only seems to be a hierarchy
    assert_right(jc.evidence(KEY, chosen.build()), chosen.truth)
