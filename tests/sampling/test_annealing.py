import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcopula as jc
from jaxcopula._proposals.transport import Chain, Transport
from jaxcopula._sampling.annealing import sweep
from jaxcopula._sampling.annealing.runs import NUM_PARTICLES, log_ratios_of, run_until
from jaxcopula._sampling.bridge.solver import solve
from tests.problems import KEY, SHAPE, Problem, assert_right, fired

KINKED = Problem("kinked", log_evidence=2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        Problem("log_gamma", location=[4.0, -3, 2], scale=np.diag([0.3, 1, 3]), log_evidence=5.0),
        Problem("exponential", location=-2.0, scale=0.5, log_evidence=-1.0),  # a hard boundary
    ],
)
def test_from_a_fit_that_is_far_off_it_is_unbiased_and_its_error_is_honest(problem):
    standard_normal = Transport(Chain(()), jnp.zeros(3))
    ends = sweep.Ends(problem.posterior().target, standard_normal, np.arange(3))
    scores, solved = [], jax.jit(lambda run: solve(log_ratios_of(run)))
    for seed in range(20):
        draws, spreads = problem.draws(seed, (NUM_PARTICLES, 3)), 2 * (np.array([-9.0, 9]),)
        run = run_until(jax.random.key(seed), ends, draws, spreads, True, 0.1, 300_000)
        solution = solved(run)
        error = np.sqrt(solution.draw_variance + solution.proposal_variance)
        assert error <= 0.1
        scores.append((solution.log_evidence - problem.log_evidence) / error)
    assert abs(np.mean(scores)) < 3.3 / np.sqrt(20)
    assert stats.chi2.ppf(0.001, 20) < np.sum(np.square(scores)) < stats.chi2.ppf(0.999, 20)


def few_proposals(posterior, **options):
    return jc.evidence(KEY, posterior, num_proposals=64, max_proposals=64, **options)


@pytest.mark.slow
def test_target_error_drives_it_and_the_printout_says_what_it_spent():
    goal = 0.7 * float(few_proposals(KINKED.posterior(), target_error=1.0).std_error)
    result = few_proposals(KINKED.posterior(), target_error=goal, anneal=True)
    assert_right(result, 2.0)
    assert result.std_error <= goal
    assert fired(result) == {"annealed"}
    spent = int(result.diagnostics["num_annealing_gradients"])
    plain = few_proposals(KINKED.posterior(), target_error=1.0, anneal=True).diagnostics
    audited = 1024  # the draws at which Stein's identity is tested
    assert result.diagnostics["num_gradients"] == plain["num_gradients"] + spent + audited
    assert f"{spent:,} of the evaluations" in " ".join(str(result).split())


@pytest.mark.slow
def test_a_budget_that_runs_out_is_kept_and_named():
    with pytest.warns(jc.EvidenceWarning, match="budget of 20,000 gradients. Raise max_gradients"):
        result = few_proposals(KINKED.posterior(), target_error=5e-5, max_gradients=20_000)
    assert_right(result, 2.0)
    assert 15_000 < result.diagnostics["num_annealing_gradients"] <= 20_000


def test_draws_from_another_density_are_still_flagged():
    posterior = KINKED.posterior(2 * KINKED.draws())
    with pytest.warns(jc.EvidenceWarning, match="not from this density"):
        result = few_proposals(posterior, target_error=2e-4, max_gradients=50_000)
    assert {"annealed", "draws_mismatch"} <= fired(result)


def test_ctrl_c_stops_it_between_launches_and_takes_the_bar_down(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("jaxcopula._estimators.evidence._QUIET_SECONDS", 0)
    descend, launches = sweep._descend, []

    def interrupted(*inputs):
        launches.append(None)
        if len(launches) % 3 == 0:
            raise KeyboardInterrupt
        return descend(*inputs)

    monkeypatch.setattr(sweep, "_descend", interrupted)
    for progress in (True, False):
        with pytest.raises(KeyboardInterrupt):
            few_proposals(KINKED.posterior(), target_error=2e-4, anneal=True, progress=progress)
        printed = capsys.readouterr()
        assert not printed.out
        assert ("Estimating the evidence" in printed.err) == progress
        assert (
            printed.err.count("\x1b[?25l") == printed.err.count("\x1b[?25h") == progress
        )  # cursor


def laplace_margins(x):
    return -jnp.sum(jnp.abs(x))


def traced(key, draws, target_error):
    posterior = jc.from_draws(laplace_margins, draws, 2)
    options = {"num_proposals": 64, "max_proposals": 64, "target_error": target_error}
    return jc.evidence(key, posterior, anneal=True, **options)


@pytest.mark.slow
def test_inside_jit_and_vmap_in_float32_only_those_that_need_it_anneal():
    with jax.enable_x64(False):
        draws = np.stack([KINKED.draws(seed, (2, 64, 3)) for seed in range(2)]).astype(np.float32)
        inputs = jax.random.split(KEY), draws, np.float32([0.005, 1])
        staged = jax.jit(jax.vmap(traced)).trace(*inputs)
        for platform in ("cuda", "tpu"):
            text = staged.lower(lowering_platforms=(platform,)).as_text()
            assert "xf32>" in text
            assert not [word for word in ("callback", "f64>", "lapack") if word in text]
        results = staged.lower().compile()(*inputs)
    assert results.diagnostics["annealed"].tolist() == [True, False]
    assert results.diagnostics["num_annealing_gradients"][1] == 0
    assert results.std_error[0] <= 0.005
    for index in range(2):
        assert_right(jax.tree.map(lambda leaf, i=index: leaf[i], results), 3 * np.log(2))


@pytest.mark.slow
def test_a_host_density_anneals_only_when_asked():
    counts = []

    def log_densities(points):
        counts.append(len(points))
        return np.sum(3 * np.cos(9 * points) - points**2 / 2, axis=1)

    grid, step = np.linspace(-8, 8, 40_001, retstep=True)
    masses = np.exp(log_densities(grid[:, None])) * step
    draws = np.random.default_rng(0).choice(grid, SHAPE, p=masses / masses.sum())
    posterior = jc.from_callable(log_densities, draws, 2, vectorized=True)
    counts.clear()
    jc.evidence(KEY, posterior, search=False)
    assert sum(counts) <= 10 * SHAPE[0] * SHAPE[1]
    counts.clear()
    result = few_proposals(posterior, target_error=0.012, anneal=True)
    assert_right(result, 3 * np.log(masses.sum()))
    assert result.diagnostics["annealed"] and result.std_error <= 0.012
    assert sum(counts) == result.diagnostics["num_evaluations"] + 1  # which checks for a change


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"anneal": "yes"}, "anneal must be"),
        ({"max_gradients": 10}, "max_gradients must be"),
        ({"anneal": False, "max_gradients": 10**6}, "leave out anneal=False"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jc.evidence(KEY, KINKED.posterior(), **options)
