import io

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxcopula as jc
from tests.results.results import result

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    def log_density(position):
        return jnp.sum(2 * jnp.log(position["rate"]) - position["rate"]) - position["mean"] ** 2 / 2

    random = np.random.default_rng(0)
    draws = {"mean": random.normal(size=(4, 1000)), "rate": random.gamma(3, size=(4, 1000, 9))}
    posterior = jc.from_draws(log_density, draws, 2, bounds={"rate": (0, None)})
    return jc.evidence(jax.random.key(0), posterior), posterior


def test_comparison_shows_intervals_flags_and_names_as_text():
    results = {"b": result(-2, 0.4), r"$\oops$": result(0, 0.3), "c": result(-9, reliable=False)}
    with pytest.warns(jc.EvidenceWarning):
        figure = jc.plot.comparison(results)
    figure.savefig(io.BytesIO())  # this would fail if the name were read as mathematics
    ax = figure.axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == ["b", "c"]
    intervals = ax.containers[0].lines[2][0].get_segments()
    np.testing.assert_allclose(intervals[1], [[-2.98, 1], [-1.02, 1]])
    assert ax.containers[1].get_label() == "not reliable"


@pytest.mark.slow
def test_margins_are_on_the_users_scale(fit):
    figure = jc.plot.margins(*fit, parameters=["rate[2]", "mean"])
    assert [ax.get_title() for ax in figure.axes] == ["rate[2]", "mean"]
    points, heights = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(heights, stats.gamma.pdf(points, 3), atol=0.03)
    assert len(jc.plot.margins(*fit).axes) == 10
    assert len(jc.plot.margins(*fit, parameters="rate").axes) == 9
    with pytest.raises(ValueError, match="no parameter 'scale'"):
        jc.plot.margins(*fit, parameters=["scale"])


def test_overlap_of_a_close_fit_is_a_heap_at_zero(fit):
    ax = pyplot.subplots()[1]
    assert jc.plot.overlap(fit[0], ax=ax) is ax.figure
    assert len(ax.patches) == 2
    for patch in ax.patches:
        heights, edges, _ = patch.get_data()
        assert heights @ np.diff(edges) > 0.95
        assert abs(edges[np.argmax(heights)]) < 0.3


def test_a_result_without_what_the_plot_needs(fit):
    with pytest.raises(ValueError, match="not a bridge"):
        jc.plot.overlap(result(0))
    with pytest.raises(ValueError, match="no fitted density"):
        jc.plot.margins(result(0), fit[1])


def test_sensitivity_is_drawn_along_the_scale_with_its_band_and_the_sampled_prior():
    results = {
        10: result(-3.0, 0.1),
        0.1: result(-2.0, 0.1),
        "1": result(-1.0, 0.1, reliable=False),
    }
    (ax,) = jc.plot.sensitivity(results, sampled=1).axes
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "log evidence")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0.1, -2], [1, -1], [10, -3]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(-3.196)
    marked = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert marked["sampled prior"] == [1, 1] and marked["not reliable"] == [1]


def test_sensitivity_of_a_bayes_factor_under_named_priors():
    results = {"$narrow$": result(-2.0), "wide": result(-3.0)}
    figure = jc.plot.sensitivity(results, result(-2.5), sampled="wide")
    figure.savefig(io.BytesIO())
    (ax,) = figure.axes
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$narrow\$", "wide"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp([0.5, -0.5]))
    with pytest.raises(ValueError, match="no result for 'wide'"):
        jc.plot.sensitivity(results, {"$narrow$": result(0)})
    with pytest.raises(ValueError, match="sampled is 'other'"):
        jc.plot.sensitivity(results, sampled="other")


def test_group_shows_each_subject_under_its_model_and_marks_the_doubtful():
    results = {r"$\oops$": [0, 9, 9], "b": [result(9, reliable=False), 0, 0]}
    with pytest.warns(jc.EvidenceWarning):
        figure = jc.plot.group(results)
    figure.savefig(io.BytesIO())  # this would fail if the name were read as mathematics
    frequencies, _, subjects, _ = figure.axes
    assert frequencies.lines[0].get_xdata() == pytest.approx([0.6, 0.4], abs=0.01)
    assert subjects.images[0].get_array().round().tolist() == [[1, 1, 0], [0, 0, 1]]
    assert subjects.lines[0].get_xdata().tolist() == [2]
    assert subjects.get_xticklabels()[2].get_text() == "0"
    assert "not reliable" in figure.get_suptitle()
