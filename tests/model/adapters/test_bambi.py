"""Default Bambi fits, against quadrature over the scales with all else integrated exactly."""

import bambi
import numpy as np
import pandas
import pytest
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._model.adapters.bambi import _parameters, _sampled_draws
from tests.model.adapters.common import assert_right, estimate

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(6), 5)
X, Z = RNG.normal(50, 4, 30), RNG.normal(-3, 1, 30)
Y = 0.3 * X + RNG.normal(0, 1.5, 6)[GROUP] + RNG.normal(size=30)
DATA = pandas.DataFrame({"y": Y, "x": X, "z": Z, "g": np.array(list("abcdef"))[GROUP]})


def fit(model, **options):
    settings = {"draws": 1000, "tune": 500, "chains": 2, "random_seed": 0, "progressbar": False}
    return model.fit(inference_method="numpyro", target_accept=0.99, **settings | options)


def by_quadrature(model, predictors, has_groups):
    terms = _parameters(model)["mu"].terms
    covariance = terms["Intercept"].prior.args["sigma"] ** 2 * np.ones((30, 30))
    for name in predictors:
        centred = (DATA[name] - DATA[name].mean()).to_numpy()
        covariance += terms[name].prior.args["sigma"] ** 2 * np.outer(centred, centred)
    residuals = Y - terms["Intercept"].prior.args["mu"]
    logs, step = np.linspace(-9, 5, 281, retstep=True)
    scales = np.exp(logs)
    noise_prior = np.log(2 * step) + logs + stats.t.logpdf(scales, 4, 0, Y.std())

    def given_spread(spread):
        values, vectors = np.linalg.eigh(covariance + spread**2 * (GROUP[:, None] == GROUP))
        deviations = np.sqrt(np.maximum(values, 0) + scales[:, None] ** 2)
        return special.logsumexp(
            stats.norm.logpdf(residuals @ vectors, 0, deviations).sum(1) + noise_prior
        )

    if not has_groups:
        return given_spread(0)
    widest = terms["1|g"].prior.args["sigma"].args["sigma"]
    prior = np.log(step) + logs + stats.halfnorm.logpdf(scales, 0, widest)
    return special.logsumexp(prior + list(map(given_spread, scales)))


@pytest.mark.slow
def test_a_default_regression_on_predictors_far_from_zero():
    model = bambi.Model("y ~ x + z", DATA)
    result = estimate(jc.from_bambi(model, fit(model)))
    assert_right(result, by_quadrature(model, "xz", False))
    assert "'Intercept', 'x', 'z', 'sigma', and scaled them from the data" in result.messages[-1]


@pytest.mark.slow
def test_default_random_intercepts():
    model = bambi.Model("y ~ x + (1|g)", DATA)
    assert_right(estimate(jc.from_bambi(model, fit(model))), by_quadrature(model, "x", True))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g + (z|g)", {}),
        ("y ~ x + (0 + h|g)", {"noncentered": False}),
        ("y ~ 0 + x + (0 + h|g)", {}),
        ("y ~ x", {"center_predictors": False}),
        ("h ~ x + g", {"family": "categorical"}),
        (bambi.Formula("y ~ x", "sigma ~ z"), {}),
    ],
)
def test_what_bambi_does_to_its_draws_is_undone(formula, options):
    import pymc

    model = bambi.Model(formula, DATA.assign(h=list("pqr") * 10), **options)
    if "(z|g)" in str(formula):
        model.set_alias({"x": "slope", "z|g": "effects", "sigma": "tau"})
    model.build()
    inner = model.backend.model
    names = [x.name for x in inner.free_RVs + inner.deterministics if x.name not in ("mu", "p")]
    idata = pymc.sample_prior_predictive(
        7, inner, names, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    expected = {x.name: idata["prior"][x.name].to_numpy().copy() for x in inner.free_RVs}
    idata = (
        type(idata)(posterior=idata["prior"])
        if hasattr(idata, "add_groups")
        else type(idata).from_dict({"posterior": idata["prior"]})
    )
    posterior = model.backend._clean_results(idata, True, False)["posterior"]
    del model.backend.components  # later versions of Bambi lack them
    found = _sampled_draws(model, posterior)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-8, err_msg=name)


def test_priors_of_ones_own_earn_no_note_and_flat_ones_are_refused():
    priors = {name: bambi.Prior("Normal", mu=0, sigma=9) for name in ("Intercept", "x")}
    model = bambi.Model("y ~ x", DATA, priors=priors | {"sigma": bambi.Prior("Exponential", lam=1)})
    assert not any("scaled" in text for text in jc.laplace(jc.from_bambi(model)).messages)
    with pytest.raises(ValueError, match="no normalised prior"):
        jc.from_bambi(bambi.Model("y ~ x", DATA, auto_scale=False))
    with pytest.raises(TypeError, match=r"bmb\.Model comes first"):
        jc.from_bambi(DATA)


@pytest.mark.parametrize("weight", [1.0, 0.5])
def test_weights_earn_a_warning_unless_they_are_all_one(weight):
    model = bambi.Model("weighted(y, w) ~ x", DATA.assign(w=weight))
    assert ("scaled_likelihood" in jc.from_bambi(model).findings.values) == (weight != 1)
