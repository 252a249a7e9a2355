"""Summaries of draws from known distributions, against SciPy's exact values."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxcopula as jc
from jaxcopula._results.margins import margins_of
from tests.problems import KEY, compilations
from tests.results.results import result

ESTIMATES = ["mean", "sd", "2.5%", "50%", "97.5%"]


def exact(distribution):
    return np.array(
        [distribution.mean(), distribution.std(), *distribution.ppf([0.025, 0.5, 0.975])]
    )


def scores(table, truths):
    errors = table[[f"{name}_error" for name in ESTIMATES]].to_numpy()
    return (table[ESTIMATES].to_numpy() - truths) / errors


def with_draws(draws, **diagnostics):
    plain = result(0)
    return dataclasses.replace(plain, draws=draws, diagnostics=plain.diagnostics | diagnostics)


@pytest.mark.parametrize("correlation", [0, 0.8, -0.5])
@pytest.mark.parametrize("distribution", [stats.norm(1.6e9, 0.1), stats.gamma(2), stats.t(8)])
def test_the_stated_errors_cover_and_are_not_much_too_large(distribution, correlation):
    noise = np.random.default_rng(0).normal(size=(4, 550, 400)) * np.sqrt(1 - correlation**2)
    chains = signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 50:]
    grid = np.linspace(-6, 6, 2001)
    draws = np.interp(chains, grid, distribution.ppf(stats.norm.cdf(grid)))
    found = scores(with_draws(draws).summary(), exact(distribution))
    assert np.all(np.mean(abs(found) < 2, axis=0) > 0.9)
    assert np.all(found.std(axis=0) > 0.5)


@pytest.mark.parametrize("count", [3, 37, 512])
def test_the_numbers_are_those_of_numpy_at_any_scale(count):
    normals = np.random.default_rng(0).normal(size=(1, count, 2, 2))
    draws = {
        "wide": np.exp(8 * normals),
        "signed": normals[..., 0, 0],
        "fixed": np.ones((1, count)),
    }
    table = with_draws(draws).summary()
    for name, x in ("wide[1, 0]", draws["wide"][0, :, 1, 0]), ("signed", draws["signed"][0]):
        quantiles = np.quantile(x, [0.025, 0.5, 0.975], method="hazen")
        expected = [x.mean(), x.std(ddof=1), *quantiles]
        np.testing.assert_allclose(table.loc[name, ESTIMATES].astype(float), expected, 1e-4)
    assert table.loc["fixed"].tolist() == [1, 0, 1, 1, 1, 0, 0, 0, 0, 0, True]


def test_resampled_draws_are_worth_no_more_than_their_source():
    draws = np.random.default_rng(0).normal(size=(1, 512))
    table = with_draws(draws, effective_draws=25.0).summary()
    assert table["mean_error"].item() == pytest.approx(draws.std(ddof=1) / 5)


def test_a_large_model_is_thinned():
    draws = jax.ShapeDtypeStruct((4, 1000, 100_000), np.float64)
    program = jax.jit(lambda x: margins_of(x, None, np.inf, most=4000)).lower(draws).compile()
    assert program.memory_analysis().temp_size_in_bytes < draws.size * 8 / 5


@pytest.mark.parametrize("flag", ["log_num_copies", "summed_modes"])
def test_draws_that_misweigh_the_modes_say_so(flag):
    with pytest.warns(jc.EvidenceWarning, match="symmetric copies|separate modes"):
        with_draws(np.random.default_rng(0).normal(size=(1, 512)), **{flag: 0.7}).summary()


def test_given_draws_are_summarised_on_the_users_scale_and_only_when_asked():
    draws = {"rate": np.random.default_rng(0).gamma(3, size=2000)}
    posterior = jc.from_draws(
        lambda x: jax.scipy.stats.gamma.logpdf(x["rate"], 3), draws, bounds={"rate": (0, None)}
    )
    with compilations() as before:
        found = jc.evidence(KEY, posterior)
    with compilations() as after:
        table = found.summary()
    assert "jit(margins_of)" in set(after) - set(before)
    assert list(table.index) == ["rate"]
    assert table["mean"].item() == pytest.approx(draws["rate"].mean())
    assert np.all(abs(scores(table, exact(stats.gamma(3)))) < 4)
