"""Simulating and scoring. The models that are scored have no parameters, and so cost little."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.adapters.numpyro.simulation import draw_data

KEY = jax.random.key(0)
simulate = functools.partial(jc.simulate, KEY, progress=False)


def line(slope):
    x = sample("x", dist.Normal().expand([3]))
    scan(lambda _, x: (None, sample("y", dist.Normal(slope * x))), None, x)


def effect(y=None):
    sample("y", dist.Normal(sample("mean", dist.Normal(0, 2))), obs=y)


def pair(mean, constant=0.0):
    """Its simulator is not JAX's, as another library's may not be."""

    def draw(key):
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(mean)

    def log_density(_, y):
        return norm.logpdf(y, mean) + constant

    return draw, lambda y: jc.from_logdensity(log_density, (), args=(y,))


def test_one_program_simulates_and_is_scored():
    models = {"flat": functools.partial(line, 0.0), "steep": functools.partial(line, 30.0)}
    study = simulate(models, 4, observed=["x", "y"])
    x, y = (study.data[site][:, None] for site in "xy")
    exact = stats.norm.logpdf(x) + stats.norm.logpdf(y, np.array([[0], [30]]) * x)
    np.testing.assert_allclose(study.results.log_evidence, exact.sum(axis=2))
    np.testing.assert_array_equal(study.confusion(), np.eye(2))


def test_pairs_with_a_lost_constant_and_a_checkpoint(tmp_path):
    models = {"low": pair(0.0), "high": pair(1.0, constant=5.0)}
    with pytest.warns(jc.EvidenceWarning, match="'high' gets too much"):
        study = simulate(models, 12, prior={"high": 1, "low": 3}, checkpoint=tmp_path)
    assert len(set(study.data)) == 12 and list(study.prior) == [0.75, 0.25]
    with pytest.raises(ValueError, match="other data"):
        simulate(models, 12, design={"low": pair(2.0)[0]}, checkpoint=tmp_path)


def test_an_unusable_data_set_is_kept_and_named():
    values = iter([0.5, np.nan, 1.0])
    models, design = {"a": pair(0.0), "b": pair(1.0)}, {"b": lambda key: next(values)}
    with pytest.warns(jc.EvidenceWarning, match="for the model '[ab]'.* 1 of 3 data sets"):
        study = simulate(models, 3, prior=[0, 1], design=design)
    assert list(study.true_model) == [1, 1, 1] and list(study.chosen_model[1:]) == [-1, 1]
    assert study.calibrated is None and "unusable_data: 2" in str(study.results)


@pytest.mark.parametrize(
    ("design", "mean", "variance"),
    [({}, 0, 4), ({"mean": 3}, 3, 0), ({"mean": dist.Normal(-1, 0.5)}, -1, 0.25)],
)
def test_a_design_replaces_the_prior_and_observations_give_only_their_shape(design, mean, variance):
    model = functools.partial(effect, np.full(4, 99.0))
    y = draw_data(model, ["y"], design, jax.random.split(KEY, 2000))["y"]
    assert y.shape == (2000, 4)
    assert stats.kstest(y.mean(axis=1), stats.norm(mean, (variance + 0.25) ** 0.5).cdf)[1] > 0.001


class Unsampled(dist.Normal):
    sample = dist.Distribution.sample


def walk():
    scan(lambda last, y: (sample("y", dist.Normal(last), obs=y), None), 0.0, np.zeros(3))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (effect, {"observed": "z"}, r"site 'z', but the sample sites are \['mean', 'y'\]"),
        (effect, {"design": {"bad": {"maen": 1}}}, "design names the site 'maen'"),
        (effect, {"design": {"mean": 1}}, "dict by model"),
        (effect, {"design": {"bad": {"mean": [1, 2]}}}, "has the shape"),
        (effect, {"threshold": 0.1}, "at least 1"),
        (lambda: sample("b", dist.ImproperUniform(dist.constraints.real, (), ())), {}, "improper"),
        (lambda: sample("y", Unsampled()), {}, "cannot be sampled"),
        (lambda: numpyro.factor("extra", 1.0), {}, "factor 'extra'"),
        (lambda: sample("x", dist.Normal(), obs=1.0), {}, "Name it in `observed`"),
        (walk, {}, "inside a scan"),
        ((lambda key: 1, print), {}, "one shape and kind"),
        (line, {}, "Bind its arguments"),
        (3, {}, "pair of functions"),
    ],
)
def test_what_cannot_be_simulated(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate({"bad": model, "good": pair(0.0)}, 2, **options)


def test_data_are_drawn_and_scored_in_float64_under_default_settings():
    def at(mean):
        return lambda: sample("y", dist.Normal(1e9 + mean).expand([3]))

    with jax.enable_x64(False):
        study = simulate({"low": at(0.0), "high": at(20.0)}, 4)
        np.testing.assert_array_equal(study.confusion(), np.eye(2))
        assert jc.compare_group(study.results).reliable
    exact = stats.norm.logpdf(study.data["y"][:, None] - 1e9, [[0], [20]]).sum(axis=2)
    np.testing.assert_allclose(study.results.log_evidence, exact)
