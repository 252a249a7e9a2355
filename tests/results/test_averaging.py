import dataclasses
import types

import jax
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxcopula as jc
from tests.results.results import result

RATES = np.random.default_rng(0).gamma(3, size=(2, 500))
WEIGHTS = {"full": np.log(3), "null": 0.0}


def test_a_posteriors_draws_are_mixed_on_the_users_scale_with_the_stated_fill():
    full = jc.from_draws(lambda x: -x["rate"], {"rate": RATES}, 2, bounds={"rate": (0, None)})
    point = jc.evidence(jax.random.key(0), jc.from_logdensity(lambda _: 0.0, ()))
    rates = jc.compare({"full": np.log(3), "null": point}).average({"full": full}, fill=1)["rate"]
    assert rates.shape == (4000,) and np.mean(rates == 1) == 0.25
    assert rates.mean() == pytest.approx(0.75 * RATES.mean() + 0.25)
    assert np.mean(rates[:400] == 1) == pytest.approx(0.25, abs=0.09)  # four standard errors


def test_every_source_gives_the_same_draws():
    made = dataclasses.replace(result(np.log(3)), draws={"rate": RATES})
    stale = jc.from_draws(lambda x: -x["rate"], {"rate": RATES + 1}, 2)
    data = xarray.Dataset({"rate": (("chain", "draw"), RATES)})
    mcmc = types.SimpleNamespace(get_samples=lambda: {"rate": RATES.ravel()})
    for weight, source, options in [
        (made, None, {}),
        (made, stale, {}),
        (np.log(3), made, {}),
        (np.log(3), data, {}),
        (np.log(3), mcmc, {}),
        (np.log(3), {"rate": RATES.ravel().tolist()}, {}),
        (np.log(3), {"rate": RATES}, {"batch_ndims": 2}),
    ]:
        comparison = jc.compare({"null": 0.0, "full": weight})
        rates = comparison.average({"full": source, "null": {}}, fill=0, **options)["rate"]
        assert np.array_equal(np.sort(rates)[1000:], np.repeat(np.sort(RATES, axis=None), 3))


def test_rows_stay_together_and_each_parameter_has_its_own_fill():
    full = {"beta": np.stack([RATES[0], -RATES[0]], axis=1), "rate": RATES[0]}
    draws = {"full": full, "null": {"nu": RATES[1]}}
    mixed = jc.compare(WEIGHTS).average(draws, fill={"beta": [1, -1], "rate": 1, "nu": np.nan})
    assert np.array_equal(mixed["beta"], np.outer(mixed["rate"], [1, -1]))
    assert np.array_equal(np.isnan(mixed["nu"]), mixed["rate"] != 1)


@given(st.lists(st.floats(-20, 0), min_size=1, max_size=6), st.integers(1, 500))
def test_each_model_has_its_share_to_within_one_draw(logs, count):
    draws = {index: np.full(7, index) for index in range(len(logs))}
    mixed = jc.compare(dict(enumerate(logs))).average(draws, num_draws=count)["position"]
    found = np.bincount(mixed, minlength=len(logs))
    assert found.sum() == count
    assert found == pytest.approx(count * np.exp(logs) / np.exp(logs).sum(), abs=1)


def test_a_doubtful_comparison_warns_again():
    with pytest.warns(jc.EvidenceWarning):
        comparison = jc.compare({"a": result(0, reliable=False), "negligible": result(-50)})
    with pytest.warns(jc.EvidenceWarning, match="average: .*'a' is not reliable"):
        comparison.average({"a": RATES[0]})


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ({}, {}, "'null' has no parameter 'rate'.*fill=0"),
        ({}, {"fill": {"other": 0}}, "has no parameter 'rate'"),
        ({}, {"fill": [0, 0]}, "must be a number or an array of shape"),
        (None, {"fill": 0}, "no draws of 'null'"),  # a plain number's model may have parameters
        ({"rate": RATES}, {}, r"shape \(\) in 'full', but \(500,\) in 'null'"),
        ({"rate": RATES[0], "nu": RATES}, {}, "same leading sizes"),
        ({"rate": []}, {}, "same leading sizes"),
        ({}, {"num_draws": 0}, "num_draws"),
    ],
)
def test_bad_input_is_explained(null, options, message):
    with pytest.raises(ValueError, match=message):
        jc.compare(WEIGHTS).average({"full": {"rate": RATES[0]}, "null": null}, **options)


def test_a_labelled_batch_from_evidence_many_is_named_and_averaged():
    def build(centre):
        def log_density(x):
            return jax.scipy.stats.norm.logpdf(x, centre + np.array([0, 100])).sum()

        return jc.from_logdensity(
            log_density, np.zeros(2), prior_sampler=lambda key: 50 * jax.random.normal(key, (2,))
        )

    data = np.array([0.0, 10.0])
    batch = jc.evidence_many(jax.random.key(0), build, data, labels=["low", "high"], num_draws=200)
    comparison = jc.compare(batch, prior={"low": 3, "high": 1})
    assert comparison.average()["position"].mean(axis=0) == pytest.approx([2.5, 102.5], abs=0.4)
