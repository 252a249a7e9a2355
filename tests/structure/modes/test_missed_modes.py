"""Modes that the chains missed or misweighed, and posteriors that have no draws at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxcopula as jc
from benchmarks.stress.cases import case
from jaxcopula._sampling.tempering.checks import check_runs
from jaxcopula._sampling.tempering.smc import Population
from tests.problems import KEY, SHAPE, assert_flagged, assert_right, estimate_quietly, fired

CENTRES = np.array([[0.0, 1.0, 2.0], [15.0, -4.0, 3.0]])


def two_normals(x, centres, scales, log_masses):
    terms = norm.logpdf(x, centres, scales[:, None]).sum(axis=1)
    return jax.nn.logsumexp(log_masses + terms)


def wide(key):
    return 10 * jax.random.normal(key, (3,))


def posterior(modes, masses=(0.2, 0.8), scales=(1.0, 0.5), centres=CENTRES, shift=0, **options):
    """Each chain sits in the mode with its index. The evidence is the sum of the masses."""
    args = centres, np.array(scales), np.log(masses)
    if modes is None:
        return jc.from_logdensity(two_normals, np.zeros(3), args, **options)
    noise = np.random.default_rng(0).normal(size=(len(modes), *SHAPE[1:])) + shift
    draws = centres[modes, None] + args[1][modes, None, None] * noise
    return jc.from_draws(two_normals, draws, 2, args, **options)


def warned(match, posterior, **options):
    with pytest.warns(jc.EvidenceWarning, match=match):
        return jc.evidence(KEY, posterior, **options)


def share_in_second(result):
    return np.mean(np.asarray(result.draws)[..., 0] > 8)


@pytest.mark.parametrize("options", [{}, {"prior_sampler": wide}])
def test_the_greater_mode_is_found_from_the_lesser(options):
    message = r"missed about (79|80|81)% .* 'position\[0\]' is near 15"
    result = warned(message, posterior([0, 0, 0, 0], **options))
    assert_right(result, 0)
    assert result.std_error < 0.003 and share_in_second(result) == pytest.approx(0.8, abs=0.02)


def test_a_needle_is_found_from_the_users_starts():
    hidden = {"scales": (1.0, 1e-3), "centres": np.array([[0.0, 1.0, 2.0], [9.0, 1.0, 2.0]])}
    starts = np.array([[9.001, 1.0, 2.0]])
    result = warned("missed about", posterior([0, 0, 0, 0], **hidden, starts=starts))
    assert_right(result, 0)
    assert "smc_fell_short" in fired(result)


@pytest.mark.parametrize("visit", [np.s_[0, 300:340], np.s_[3, 700:730]])
def test_a_needle_that_one_chain_visited_briefly_is_measured(visit):
    centres, scales = np.array([[0.0, 1.0, 2.0], [4.0, -2.0, 5.0]]), np.array([1.0, 1e-3])
    noise = np.random.default_rng(0).normal(size=(4, *SHAPE[1:]))
    draws = centres[0] + noise
    draws[visit] = centres[1] + scales[1] * noise[visit]
    model = jc.from_draws(two_normals, draws, 2, (centres, scales, np.log([0.6, 0.4])))
    assert_right(warned("use result.draws", model), 0)


def test_a_high_and_empty_peak_is_no_mode():
    result = jc.evidence(KEY, posterior([0, 0, 0, 0], (1, 1e-9), (1.0, 1e-4), starts=CENTRES[1:]))
    assert_right(result, 0)
    assert not fired(result) and result.draws is None


def test_the_shares_of_chains_in_different_modes_do_not_matter():
    result = warned("in the right proportions", posterior([0, 0, 0, 1]))
    assert_right(result, 0)
    assert share_in_second(result) == pytest.approx(0.8, abs=0.02)


def test_new_draws_do_not_hide_a_density_that_is_not_the_samplers():
    assert_flagged(
        warned("not from this density", posterior([0, 0, 0, 0], shift=0.7)), "draws_mismatch"
    )


def test_a_chain_where_there_is_no_mass_is_named_and_set_aside():
    result = warned(r"Chain 2 \(counting from 0\) is stuck", posterior([0, 0, 1, 0, 0], (1, 1e-8)))
    assert_right(result, 0)
    assert result.diagnostics["num_draws"] == 4000 and result.draws is None


def test_without_draws_it_makes_its_own():
    result = jc.evidence(KEY, posterior(None, prior_sampler=wide))
    assert_right(result, 0)
    assert result.draws.shape == (4, 2048, 3)
    assert share_in_second(result) == pytest.approx(0.8, abs=0.02)
    assert np.std(result.draws[result.draws[..., 0] > 8], axis=0) == pytest.approx(0.5, abs=0.03)
    assert abs(result.diagnostics["smc_log_evidence"]) < 0.3


def test_own_draws_are_not_saved_and_the_printout_is(tmp_path):
    result = jc.evidence(KEY, posterior(None, prior_sampler=wide))
    jc.save(tmp_path / "result.json", result)
    loaded = jc.load(tmp_path / "result.json")
    assert loaded.draws is None and repr(loaded) == repr(result)


def test_it_lowers_for_accelerators_in_float32():
    def log_evidence(key, centre):
        target = jc.from_logdensity(lambda x: -(x - centre) @ x, np.zeros(3), prior_sampler=wide)
        return jc.evidence(key, target).log_evidence

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(log_evidence), platforms=("cuda", "tpu"))
        assert "f64" not in exported(KEY, np.zeros(3, np.float32)).mlir_module()


@pytest.mark.parametrize(
    ("runs", "flags"),
    [
        ([0.1, -0.1, 0.05, 0.0], set()),
        ([0.1, -3.0, -2.0, 1.0], {"runs_disagree"}),
        ([1.1, 0.9, 1.05, 1.0], {"smc_disagrees"}),
        ([-1.1, -0.9, -1.05, -1.0], {"smc_disagrees"}),
    ],
)
def test_disagreement_is_flagged(runs, flags):
    population = Population(None, None, None, np.array(runs), 1, 0, np.inf)
    findings = check_runs(population, 0.0, 0.001, np.False_)
    assert {x.name for x in findings.checks if findings.values[x.name]} == flags | {"tempered"}
    assert findings.is_reliable() == (not flags)


def large(x, gap):
    """Modes of masses 0.2 and 0.8, in too many dimensions to temper."""
    first = jnp.logaddexp(np.log(0.2) + norm.logpdf(x[0]), np.log(0.8) + norm.logpdf(x[0], gap))
    return first + norm.logpdf(x[1:], 3).sum()


def large_posterior(modes):
    draws = np.random.default_rng(0).normal(size=(len(modes), 300, 260)) + 3
    draws[..., 0] += 20 * np.array(modes)[:, None] - 3
    return jc.from_draws(large, draws, 2, (20.0,))


@pytest.mark.slow
def test_chains_in_different_modes_of_a_large_posterior_are_added():
    shares = r"chains 0, 1: (19\.[6-9]|20\.[0-4])%; chains 2, 3: (79|80)\."  # to about four errors
    assert_right(warned(shares, large_posterior([0, 0, 1, 1])), 0)


@pytest.mark.slow
def test_a_mode_that_cannot_be_measured_is_flagged():
    assert_flagged(warned("too many parameters", large_posterior([0, 0])), "unmeasured_mode")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "prior is not known. Pass prior_sampler"),
        ({"starts": np.zeros((5, 3))}, ValueError, "prior is not known"),
        ({"starts": np.zeros(3)}, ValueError, "stacked along a first axis"),
        ({"prior_sampler": np.zeros((5, 3))}, TypeError, "pass them as starts"),
        ({"prior_sampler": lambda key: np.zeros(2)}, ValueError, r"one position.*\(3,\).*\(2,\)"),
    ],
)
def test_a_missing_or_misshapen_prior_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        jc.evidence(KEY, posterior(None, **options))


def test_a_density_with_no_support_near_the_prior_is_explained():
    with pytest.raises(ValueError, match="not finite at any of the points"):
        jc.evidence(KEY, posterior(None, (np.nan, np.nan), prior_sampler=wide))


@pytest.mark.slow
def test_inside_jit_a_missed_mode_is_flagged():
    assert_flagged(jax.jit(jc.evidence)(KEY, posterior([0, 0, 0, 0])), "unmeasured_mode")


def aliases(x, heights):
    """Peaks at the 200 whole numbers from 0, which are too narrow to touch."""
    nearest = jnp.clip(jnp.round(x[0]), 0, 199)
    peak = heights[nearest.astype(int)] + norm.logpdf(x[0], nearest, 0.004)
    return peak + jnp.sum(norm.logpdf(x[1:]))


@pytest.mark.slow
def test_the_search_goes_on_while_it_meets_new_peaks_and_flags_if_it_may_not():
    heights = np.random.default_rng(0).normal(0, 2, 200)
    draws = np.random.default_rng(1).normal([100, 0, 0], [0.004, 1, 1], (4, 1000, 3))

    def prior(key):
        return jax.random.uniform(
            key, (3,), minval=np.array([0, -3, -3]), maxval=np.array([200, 3, 3])
        )

    chains = jc.from_draws(aliases, draws, 2, (heights,), prior_sampler=prior)
    assert_right(warned("The chains missed", chains), special.logsumexp(heights))
    assert_flagged(warned("still meeting new", chains, num_proposals=36_000), "unfinished_search")


def cut_mirror(x, low):
    value = norm.logpdf(jnp.abs(x[0]), 5) + jnp.sum(norm.logpdf(x[1:]))
    return jnp.where((x[0] > low) & (x[0] < 20), value, -np.inf)


@pytest.mark.slow
def test_a_mirror_that_the_support_cuts_is_not_counted():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    draws[..., 0] = -5 - special.ndtri(special.ndtr(draws[..., 0]) * special.ndtr(-1))
    result = warned("The chains missed", jc.from_draws(cut_mirror, draws, 2, args=(-4.0,)))
    assert_right(result, np.log(special.ndtr(-1) + special.ndtr(5)))


@pytest.mark.slow
def test_a_mirror_that_lacks_only_a_tail_is_not_counted():
    for seed in range(8):
        draws = np.random.default_rng(seed).normal([5, 0, 0], size=(4, 1000, 3))
        result = warned("The chains missed", jc.from_draws(cut_mirror, draws, 2, args=(-7.3,)))
        assert "symmetric" not in fired(result)
        assert_right(result, np.log(special.ndtr(2.3) + 1))


@pytest.mark.slow
def test_a_narrow_mode_among_wide_ones_is_measured_but_warns_of_others():
    """Few climbs reach its basin. If none does it was nearly missed, and others may have been."""
    centres = np.array([[0.0, 0, 0], [30, 10, 0], [10, -20, 10], [16, -2, 12]])
    modes = {"masses": (0.2, 0.3, 0.2, 0.3), "scales": (1.5, 1.2, 1.4, 0.12), "centres": centres}
    one_mode = posterior([0, 0, 0, 0], **modes)
    results = [estimate_quietly("evidence", one_mode, jax.random.key(x)) for x in range(3)]
    assert sum("unfinished_search" in fired(result) for result in results) >= 2
    assert [x.log_evidence for x in results] == [pytest.approx(0, abs=0.01)] * 3
    assert_right(warned("missed about", posterior([0, 0, 0, 0], **modes, starts=centres)), 0)


@pytest.mark.slow
def test_a_series_of_ever_narrower_modes_may_have_another():
    centres = np.array([[0.0, 0, 0], [30, 10, 0], [10, -20, 10], [-20, 0, 5]])
    modes = {"masses": (0.2, 0.3, 0.2, 0.3), "scales": (0.1, 1.2, 1.4, 1.3), "centres": centres}
    assert_flagged(warned("differ so much in width", posterior([0] * 4, **modes)), "unequal_modes")
    assert_right(warned("missed about", posterior([0] * 4, **modes, starts=centres)), 0)


@pytest.mark.slow
def test_a_mode_is_found_however_strongly_the_parameters_are_correlated():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    whitening = turn * np.geomspace(1, 3000, 12)

    def log_density(x):
        return two_normals(x @ whitening, np.outer([0, 5], np.ones(12)), np.ones(2), np.zeros(2))

    draws = rng.normal(size=(4, 500, 12)) @ np.linalg.inv(whitening)
    result = warned("missed about", jc.from_draws(log_density, draws, 2))
    assert_right(result, np.log(2) - np.linalg.slogdet(whitening)[1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [30014, 30174])
def test_a_mode_on_an_undeclared_edge_is_found(seed):
    """The support ends before the second peak, so climbs stall there with no level ground."""
    chosen = case(seed)
    with pytest.warns(jc.EvidenceWarning, match="missed about"):
        assert_right(jc.evidence(jax.random.key(seed), chosen.build()), chosen.truth)
