"""A study's arithmetic, printouts and plots, on evidences that are known exactly."""

import csv
import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._results.bayes_factor import as_evidence
from jaxcopula._results.study.calibration import Forecasts

matplotlib.use("agg")


def study_of(logs, true_model, names="abc", prior=None, from_priors=True):
    count = np.shape(logs)[1]
    prior = np.full(count, 1 / count) if prior is None else np.array(prior)
    results = as_evidence(np.array(logs, float), "logs")
    names = tuple(names[:count])
    return jc.SimulationStudy(names, prior, np.array(true_model), None, results, 10.0, from_priors)


def shifted_normals(prior, count=500):
    """Model k makes one observation from N(k, 1)."""
    random = np.random.default_rng(0)
    true_model = random.choice(len(prior), count, p=prior)
    y = true_model + random.normal(size=count)
    return stats.norm.logpdf(y[:, None], np.arange(len(prior))), true_model


def at_size(size, count=20_000):
    """The exact case of bfpwr, with evenly spread estimates in place of random ones."""
    y = stats.norm.ppf((np.arange(count) + 0.5) / count, 0.5, (2 / size) ** 0.5)
    logs = stats.norm.logpdf(y[:, None], 0, np.sqrt([2 / size, 2 / size + 0.5]))
    return study_of(logs, np.ones(count, int), from_priors=False)


def test_confusion_and_rates_by_hand_with_a_failure():
    logs = [[5, 0, 1], [5, 4, 0], [0, 3, 0], [0, np.nan, 0], [0, 9, 1], [1, 0, 0]]
    study = study_of(logs, [0, 0, 0, 0, 1, 1])
    np.testing.assert_allclose(study.confusion()[:2], [[2 / 4, 1 / 4, 0], [1 / 2, 1 / 2, 0]])
    np.testing.assert_allclose(study.confusion("chosen")[:2, :2], [[2 / 3, 1 / 2], [1 / 3, 1 / 2]])
    shares = [study.rates()["a"][x] for x in ("count", "right", "misleading", "inconclusive")]
    assert shares == [4, 0.25, 0.25, 0.5] and study.rates(2)["a"]["right"] == 0.5
    assert "1 of the 18 results were flagged" in str(study)
    assert "1 of the 6 data sets failed" in str(study)
    assert list(study.to_dataframe()["chosen_model"]) == ["a", "a", "b", "", "b", "a"]


def test_miscalibration_by_hand():
    forecasts, happened = Forecasts(np.array([0.2, 0.2, 0.6, 0.9])), np.array([0, 1, 0, 1])
    before, after = 0.04 + 0.64 + 0.36 + 0.01, 1 / 9 + 4 / 9 + 1 / 9  # three are pooled at 1/3
    assert forecasts.miscalibration(forecasts.hits(happened)) == pytest.approx((before - after) / 4)


@pytest.mark.parametrize("prior", [[0.8, 0.2], [0.2, 0.3, 0.5]])
def test_a_sound_study_passes_and_faults_are_named(prior):
    logs, true_model = shifted_normals(prior)
    assert study_of(logs, true_model, prior=prior).calibrated is True
    lost = study_of(logs + np.eye(len(prior))[1], true_model, prior=prior)
    assert lost.calibrated is False and "'b' gets too much" in " ".join(str(lost).split())


def test_overconfidence_is_found_though_the_mean_is_right():
    logs, true_model = shifted_normals([0.5, 0.5])
    study = study_of(3 * logs, true_model)
    assert study.calibrated is False and "On average" not in " ".join(str(study).split())


def test_failures_that_depend_on_the_data_raise_no_alarm():
    logs, true_model = shifted_normals([0.5, 0.5])
    logs[special.softmax(logs, axis=1)[:, 1] > 0.6] = np.nan
    assert study_of(logs, true_model).calibrated is True


def test_power_and_sample_size_match_the_closed_form():
    assert at_size(100).rates()["b"]["right"] == pytest.approx(0.75043, abs=1e-4)
    assert at_size(100).calibrated is None
    studies = {size: at_size(size) for size in (170, 100, 140)}
    size, error = jc.sample_size(studies, "b", power=0.95, threshold=6)
    assert np.ceil(size) == 153 and 0.3 < error < 2
    for power, remedy in (0.999, "larger size"), (0.1, "smaller size"):
        with pytest.raises(ValueError, match=remedy):
            jc.sample_size(studies, "b", power=power)
    with pytest.raises(ValueError, match="'a' did not"):
        jc.sample_size(studies, "a")


def test_names_stay_text():
    names = ["=1+<b>\x1b", r"$\oops$"]
    study = study_of(*shifted_normals([0.5, 0.5], 40), names=names)
    assert "\x1b" not in str(study) and "+<b>" not in study._repr_html_()
    cells = {cell for row in csv.reader(io.StringIO(study.to_csv())) for cell in row}
    assert r"'=1+<b>\x1b" in cells and not any(cell.startswith("=") for cell in cells)
    figures = (
        jc.plot.confusion(study),
        jc.plot.calibration(study),
        jc.plot.power({1: study, 2: study}),
    )
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=20)  # this would fail if a name were read as mathematics
    np.testing.assert_allclose(figures[0].axes[1].images[0].get_array(), study.confusion("chosen"))
    pyplot.close("all")
