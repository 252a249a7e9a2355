"""Large and curved posteriors, with defaults. Each is drawn exactly, by way of its own terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import signal, sparse

import jaxcopula as jc
from benchmarks.hard import curved
from jaxcopula._pipeline.planning import families
from tests.problems import KEY, assert_right, estimate_quietly, fired

SIZE, CHAINS, LOG_EVIDENCE = 600, (4, 250), -40.0  # more parameters than a half has draws


def hierarchy(position, persistence, skewed):
    """Each step, less `persistence` times the last, is a scaled normal or log-gamma variable."""
    mean, log_scale, path = position["mean"], position["log_scale"], position["path"]
    shocks = (path - persistence * jnp.pad(path[:-1], (1, 0)) - mean) * jnp.exp(-log_scale)
    terms = jnp.where(skewed, 4 * shocks - jnp.exp(shocks) - np.log(6), norm.logpdf(shocks))
    priors = norm.logpdf(mean, 0, 0.1) + norm.logpdf(log_scale, 0, 0.1)
    return LOG_EVIDENCE + priors + jnp.sum(terms - log_scale)


def hierarchy_posterior(persistence, skewed):
    rng, shape = np.random.default_rng(0), (*CHAINS, SIZE)
    mean, log_scale = rng.normal(0, 0.1, (2, *CHAINS, 1))
    shocks = np.log(rng.gamma(4, size=shape)) if skewed else rng.normal(size=shape)
    path = signal.lfilter([1], [1, -persistence], mean + np.exp(log_scale) * shocks)
    draws = {"mean": mean[..., 0], "log_scale": log_scale[..., 0], "path": path}
    return jc.from_draws(hierarchy, draws, 2, (persistence, skewed))


def text_of(result):
    return " ".join(str(result).split())


@pytest.mark.slow
def test_skewed_clusters_are_found_and_named(tmp_path):
    result = jc.evidence(KEY, hierarchy_posterior(0.0, True))
    assert_right(result, LOG_EVIDENCE)
    assert result.std_error < 0.02  # 0.01 from the usual 4,000 draws
    assert fired(result) == {"structure"}
    assert "('path') fall into 600 independent clusters of 1" in text_of(result)
    assert "'log_scale'" in text_of(result)
    jc.save(tmp_path / "result.json", result)
    assert str(jc.load(tmp_path / "result.json")) == str(result)

    sample = result.approximation.sample(KEY, 256)
    log_f = jax.vmap(hierarchy, (0, None, None))(sample, 0.0, True)
    assert abs(np.mean(log_f - result.approximation.log_prob(sample)) - LOG_EVIDENCE) < 0.5


@pytest.mark.slow
def test_a_chain_is_found_and_named():
    result = jc.evidence(KEY, hierarchy_posterior(0.95, False))
    assert_right(result, LOG_EVIDENCE)
    assert result.std_error < 0.04
    assert "sparse Hessian, with about 2 neighbours each and a bandwidth of 1" in text_of(result)


@pytest.mark.slow
def test_a_wrong_guess_at_the_structure_costs_only_annealing(monkeypatch):
    find_pattern = families.find_pattern

    def without_links(probe, draws):
        pattern = find_pattern(probe, draws)
        return pattern._replace(graph=sparse.csr_array((SIZE, SIZE)), clusters=np.arange(SIZE))

    monkeypatch.setattr(families, "find_pattern", without_links)
    # With a search, it would integrate the path out instead.
    result = jc.evidence(KEY, hierarchy_posterior(0.15, False), target_error=0.1, search=False)
    assert_right(result, LOG_EVIDENCE)
    assert result.std_error <= 0.1
    assert fired(result) == {"structure", "annealed"}


@pytest.mark.slow
def test_a_caller_who_sets_a_budget_keeps_it_and_is_offered_annealing():
    result = estimate_quietly("evidence", hierarchy_posterior(0.15, False), num_proposals=1000)
    assert result.diagnostics["num_proposals"] <= 1000
    assert result.draws is None  # none were made, at a cost of hundreds of thousands
    assert "annealed" not in result.diagnostics
    assert "pass anneal=True" in str(result)


@pytest.mark.slow
def test_few_draws_of_a_hundred_parameters_get_no_dense_matrix():
    draws = np.log(np.random.default_rng(0).gamma(2, size=(250, 100)))
    result = jc.evidence(KEY, jc.from_draws(lambda x: jnp.sum(2 * x - jnp.exp(x)), draws))
    assert_right(result, 0)
    assert "100 independent clusters" in text_of(result)


@pytest.mark.slow
def test_a_dense_hessian_needs_no_more_draws_than_a_sparse_one():
    rng = np.random.default_rng(0)
    root = np.eye(SIZE + 2) + rng.normal(size=(SIZE + 2, SIZE + 2)) / np.sqrt(4 * SIZE)
    draws = rng.normal(size=(*CHAINS, SIZE + 2)) @ np.linalg.inv(root)
    posterior = jc.from_draws(lambda x: jnp.sum(norm.logpdf(x @ root)), draws, 2)
    result = jc.evidence(KEY, posterior)
    assert_right(result, -np.linalg.slogdet(root)[1])
    assert result.std_error <= 0.04
    assert "not sparse" in text_of(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (curved.rosenbrock(1), "in the axes along which the density bends, after straightening 9"),
        (curved.rastrigin(), "A copula with free margins was fitted."),
    ],
)
def test_thin_ridges_and_many_peaks_need_no_annealing(problem, words):
    draws = problem.sample(np.random.default_rng(0), 4000).reshape(4, 1000, 10)
    result = jc.evidence(KEY, jc.from_draws(problem.log_density, draws, 2))
    assert_right(result, problem.truth)
    assert result.std_error < 0.02
    assert fired(result) == {"structure"}
    assert words in text_of(result)


@pytest.mark.slow
def test_climbs_that_stall_along_a_ridge_do_not_flag_the_search():
    problem = curved.rosenbrock(1)
    for seed in range(1, 7):
        draws = problem.sample(np.random.default_rng(seed), 4000).reshape(4, 1000, 10)
        result = jc.evidence(jax.random.key(seed), jc.from_draws(problem.log_density, draws, 2))
        assert_right(result, problem.truth)


def test_fifty_thousand_parameters_lower_for_accelerators_without_a_dense_matrix():
    def run(draws):
        return jc.evidence(KEY, jc.from_draws(lambda x: -x @ x / 2, draws, 2), anneal=True)

    with jax.enable_x64(False):
        staged = jax.jit(run).trace(jax.ShapeDtypeStruct((4, 1000, 50_000), np.float32))
        text = staged.lower(lowering_platforms=("tpu",)).as_text()
    assert "x50000xf32>" in text
    assert not [
        x for x in ("50000x50000", "49994x49994", "callback", "f64>", "lapack") if x in text
    ]
