"""No budget and no kind of density switches the search off, and joint flips are counted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from jaxcopula._structure.symmetry.flips import independent
from jaxcopula._structure.symmetry.moves import Mirror
from tests.problems import KEY, Problem, assert_flagged, assert_right, estimate_quietly, fired

LESSER_MODE = Problem().draws() - 6


def two_modes(x):
    near, far = (stats.norm.logpdf(x, centre).sum(-1) for centre in (-6, 6))
    return np.logaddexp(np.log(0.2) + near, np.log(0.8) + far)


@pytest.mark.slow
def test_a_small_budget_still_finds_a_missed_mode_and_measures_it_if_asked():
    posterior = Problem("two_modes").posterior(LESSER_MODE)
    result = estimate_quietly("evidence", posterior, num_proposals=1000)
    assert_flagged(result, "unmeasured_mode")
    assert result.diagnostics["num_evaluations"] < 30_000
    with pytest.warns(jc.EvidenceWarning, match="missed about"):
        assert_right(jc.evidence(KEY, posterior, num_proposals=1000, search=True), 0)


def test_a_numpy_density_is_climbed_by_differences():
    posterior = jc.from_callable(two_modes, LESSER_MODE, 2, vectorized=True)
    with pytest.warns(jc.EvidenceWarning, match="missed about"):
        assert_right(jc.evidence(KEY, posterior), 0)


def test_only_the_user_switches_it_off():
    result = jc.evidence(KEY, Problem().posterior(), search=False)
    assert result.diagnostics["num_starts"] == 0
    assert "not looked for" in str(result)


def test_too_many_parameters_to_climb_without_a_gradient_are_flagged(monkeypatch):
    monkeypatch.setattr("jaxcopula._pipeline.planning.planner.MAX_SHAPED_DIMENSION", 2)
    posterior = jc.from_callable(
        lambda x: stats.norm.logpdf(x).sum(-1), Problem().draws(), 2, vectorized=True
    )
    assert_flagged(estimate_quietly("evidence", posterior), "not_searched")
    for search in True, False:
        assert_right(jc.evidence(KEY, posterior, search=search), 0)


def chained_signs(x):
    """Three blocks have free signs, and each link takes the product of two of them."""
    a, b, c = x["loadings"].reshape(3, 2).sum(1) / 4
    links = norm.logpdf(x["links"], jnp.sign(jnp.array([a * b, b * c])) * LINKS, 0.2).sum()
    blocks = x["loadings"].reshape(3, 2)
    either = jnp.logaddexp(*(norm.logpdf(blocks, sign * 2, 0.3).sum(1) for sign in (1, -1)))
    return links + either.sum() - 3 * np.log(2)


LINKS = np.array([1.0, 0.01])  # the second is too small to show its sign


def test_signs_that_flip_together_across_arrays_are_counted():
    rng = np.random.default_rng(0)
    draws = {"loadings": rng.normal(2, 0.3, (2000, 6)), "links": rng.normal(LINKS, 0.2, (2000, 2))}
    result = jc.evidence(KEY, jc.from_draws(chained_signs, draws))
    assert_right(result, 0)
    assert result.diagnostics["log_num_copies"] == pytest.approx(np.log(8))
    assert "tempered" not in fired(result)


def test_independent_flips_span_the_same_copies_and_each_has_an_entry_of_its_own():
    rows = np.array([[1, 1, 0, 1], [0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 1, 1]], bool)
    mirrors = [Mirror(np.where(row, -1, 1), np.arange(4)) for row in rows]
    basis = np.array([x.moved for x in independent(mirrors, np.array([4.0, 3, 2, 1]))])
    np.testing.assert_array_equal(basis[:, :3], np.eye(3))
    np.testing.assert_array_equal(rows[:, :3].astype(int) @ basis % 2, rows)


def test_with_no_draws_no_message_sends_the_user_to_a_sampler():
    posterior = Problem().without_draws(prior_sampler=lambda key: 3 * jax.random.normal(key, (3,)))
    checks = jc.evidence(KEY, posterior, num_proposals=4096).checks  # so that it tempers
    assert {"not_mixed", "stray_draw", "missed_mass"} <= {check.name for check in checks}
    for words in "warm-up", "sample again", "without draws", "more or better-mixed":
        assert not [check.name for check in checks if words in check.message]
