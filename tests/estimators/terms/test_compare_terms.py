"""From a model to the table of its terms, against R's BayesFactor, closed forms and quadrature."""

import itertools
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._estimators.terms.submodels import read_submodels

KEY = jax.random.key(0)
DATA = files("jaxcopula.studies") / "data"
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(20, 3))
Y = 0.5 + X @ [0.6, 0.3, 0] + RANDOM.normal(size=20)
TERMS = {"age": ("slopes", 0), "race": ("slopes", [1, 2])}


def agrees(row, expected, name="log_evidence", error="std_error"):
    return abs(row[name] - expected) <= 4 * row[error] + 1e-4 < 0.15


def test_rows_with_a_missing_value_are_counted_and_change_nothing_else():
    table = pd.DataFrame({"y": [1.0, 2.0, 4.0, 3.0, np.nan, 5.0], "a": list("xxxyyy")})
    holed, whole = (
        jc.compare_terms(KEY, jc.from_formula("y ~ a", rows)) for rows in (table, table.dropna())
    )
    assert "1 of 6 rows" in repr(holed) and "rows" not in repr(whole)
    assert holed["a"]["log_evidence"] == whole["a"]["log_evidence"]


@pytest.mark.slow
def test_an_exact_fit_is_refused_though_the_full_model_has_no_row_to_spare():
    table = {"y": [5.0, 5.0, 7.0], "x": [1.0, 1.0, 4.0], "w": [0.3, 2.0, 1.0]}
    with pytest.raises(ValueError, match="fit the response exactly"):
        jc.compare_terms(KEY, jc.from_formula("y ~ w + x", table))


def test_the_puzzles_have_the_bayes_factors_of_r():
    puzzles = pd.read_csv(DATA / "puzzles.csv")
    with jax.enable_x64(False):
        comparison = jc.compare_terms(KEY, jc.from_formula("RT ~ shape * color + (1|ID)", puzzles))
    expected = {"": 0, "shape + ": 1.0525, "color + ": 1.0525, "shape + color + ": 2.4755}
    expected["shape + color + shape:color + "] = 1.4897
    assert comparison.reliable and len(comparison.names) == 5
    for name, value in expected.items():
        row = comparison[f"{name}(1|ID)"]
        assert agrees(row, value, "log_bayes_factor_null", "log_bayes_factor_null_error")
    absent = np.mean(comparison.average()["shape[round]"] == 0)
    assert absent == pytest.approx(special.softmax([*expected.values()])[[0, 2]].sum(), abs=0.01)


def test_an_evidence_with_flat_priors_is_not_silently_compared_with_another():
    flat = jc.evidence(KEY, jc.from_formula("y ~ 1", {"y": Y}))
    mean, log_sd = np.meshgrid(np.linspace(-4, 5, 181), np.linspace(-2, 3, 101))
    terms = stats.norm.logpdf(Y, mean[..., None], np.exp(log_sd)[..., None]).sum(axis=-1)
    assert flat.log_evidence == pytest.approx(special.logsumexp(terms) + 2 * np.log(0.05))
    with pytest.warns(jc.EvidenceWarning, match="improper prior"):
        assert not jc.bayes_factor(flat, -30.0).reliable
    fewer = jc.evidence(KEY, jc.from_formula("y ~ 1", {"y": [np.nan, *Y[1:]]}))
    with pytest.warns(jc.EvidenceWarning, match="different observations"):
        jc.compare({"all": flat, "fewer": fewer})


@pytest.mark.slow
def test_a_logistic_model_has_the_evidence_and_the_slope_that_quadrature_gives():
    births = pd.read_csv(DATA / "birthwt.csv")
    posterior = jc.from_formula("low ~ lwt + C(race)", births, "bernoulli")
    comparison = jc.compare_terms(KEY, posterior)
    rate, x = births.low.mean(), (births.lwt - births.lwt.mean()).to_numpy()
    a, b = np.meshgrid(np.linspace(-2, 0.5, 101), np.linspace(-0.06, 0.03, 181))
    joint = special.log_expit((2 * births.low.values - 1) * (a[..., None] + b[..., None] * x))
    joint = joint.sum(axis=-1) + stats.norm.logpdf(a, special.logit(rate), 10)
    joint += stats.cauchy.logpdf(b, 0, np.sqrt(1 / 8 / (rate * (1 - rate)) / x.var()))
    assert agrees(comparison["lwt"], special.logsumexp(joint) + np.log(0.025 * 0.0005))
    draws = comparison.average()
    alone = draws["lwt"][(draws["lwt"] != 0) & (draws["C(race)[1]"] == 0)]
    assert alone.mean() == pytest.approx(np.sum(special.softmax(joint) * b), abs=0.2 * alone.std())


def regression():
    intercept = numpyro.sample("intercept", dist.Normal())
    slopes = numpyro.sample("slopes", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(intercept + X @ slopes), obs=Y)


def in_pymc():
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("intercept") + X @ pm.Normal("slopes", shape=3), observed=Y)
    return jc.from_pymc(model), {"terms": TERMS}


def in_bambi():
    import bambi

    table = pd.DataFrame({"y": Y, "age": X[:, 0], "u": X[:, 1], "v": X[:, 2]})
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": normal, "common": normal, "sigma": 1.0}
    model = bambi.Model("y ~ age + u + v", table, priors=priors, center_predictors=False)
    return jc.from_bambi(model), {}


def log_prior(position):
    return norm.logpdf(position["intercept"]) + norm.logpdf(position["slopes"]).sum()


def plain():
    def log_density(x):
        return log_prior(x) + norm.logpdf(Y, x["intercept"] + X @ x["slopes"]).sum()

    def sample(key):
        noise = jax.random.normal(key, (4,))
        return {"intercept": noise[0], "slopes": noise[1:]}

    return jc.from_logdensity(log_density, sample(KEY), prior_sampler=sample)


SOURCES = {
    "numpyro": lambda: (jc.from_numpyro(regression), {"terms": TERMS}),
    "plain": lambda: (plain(), {"terms": TERMS, "log_prior": log_prior}),
    "pymc": in_pymc,
    "bambi": in_bambi,
}
COLUMNS = {"1": [], "age": [0], "race": [1, 2], "u": [1], "v": [2]}


@pytest.mark.parametrize(
    "source", ["numpyro", *(pytest.param(x, marks=pytest.mark.slow) for x in list(SOURCES)[1:])]
)
def test_a_mapped_model_has_the_sub_models_that_a_closed_form_gives(source):
    posterior, options = SOURCES[source]()
    comparison = jc.compare_terms(KEY, posterior, **options)
    assert comparison.reliable and len(comparison.names) == (8 if source == "bambi" else 4)
    assert "keeps its prior from the full model" in " ".join(comparison.messages)
    evidences, means = [], []
    for name in comparison.names:
        chosen = list(itertools.chain(*map(COLUMNS.get, name.split(" + "))))
        covariance = np.eye(20) + 1 + X[:, chosen] @ X[:, chosen].T
        evidences.append(stats.multivariate_normal.logpdf(Y, cov=covariance))
        means.append((0 in chosen) * X[:, 0] @ np.linalg.solve(covariance, Y))
        assert agrees(comparison[name], evidences[-1])
    age = comparison.to_dataframe("coefficients").loc["age"]
    assert age["mean"] == pytest.approx(special.softmax(evidences) @ means, abs=0.1 * age["sd"])


@pytest.mark.slow
def test_bambi_names_its_terms_and_their_levels():
    import bambi

    table = pd.DataFrame({"y": Y, "x": X[:, 0], "a": [*"uvw" * 6, *"uv"], "g": [*"pqrs" * 5]})
    posterior = jc.from_bambi(bambi.Model("y ~ a * x + (1|g)", table))
    family, faults, cautions, notes = read_submodels(KEY, posterior, None, None, None)
    assert family.names == ("a", "x", "a:x", "(1|g)") and not faults + cautions
    assert "meant for estimation" in notes[-1]
    position = posterior.coordinates.constrain(posterior.start + 1)[0]
    leaves = [np.asarray(leaf)[None] for leaf in jax.tree.leaves(position)]
    draws = family.coefficients(RANDOM, np.array([[True, False, False, True]]), leaves)
    assert list(draws)[:3] == ["a[v]", "a[w]", "x"] and len(draws) == 8
    assert (draws["a[w]"], draws["x"]) == (1, 0)


def hierarchy():
    centre = numpyro.sample("centre", dist.Normal())
    scale = numpyro.sample("scale", dist.HalfNormal())
    slopes = numpyro.sample("slopes", dist.Normal(centre, scale).expand([3]))
    numpyro.sample("y", dist.Normal(X @ slopes), obs=Y)


def test_a_prior_that_depends_on_what_stays_is_pointed_out():
    reading = read_submodels(KEY, jc.from_numpyro(hierarchy), {"age": ("slopes", 0)}, None, None)
    assert "'age' is not independent" in reading.cautions[0]
    assert "No term has 'slopes[1]', 'slopes[2]'" in reading.notes[-1]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"mean": "centre"}, "'mean' at its null does not change the likelihood"),
        ({"spread": "scale"}, "'spread' cannot be held at its null"),
        ({"age": "slope"}, "names 'slope', but the parameters are"),
        ({"age": ("slopes", 3)}, "picks no entry of 'slopes'"),
        ({"age": ("slopes", 1), "all": "slopes"}, r"both have slopes\[1\]"),
        (None, "no terms"),
    ],
)
def test_a_wrong_mapping_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        jc.compare_terms(KEY, jc.from_numpyro(hierarchy), terms)


def test_a_plain_model_needs_its_own_prior():
    with pytest.raises(ValueError, match="Pass log_prior"):
        jc.compare_terms(KEY, plain(), TERMS)

    def too_wide(position):
        return log_prior(position | {"slopes": position["slopes"] / jnp.array([1, 1.3, 1])})

    assert "'slopes[1]'" in read_submodels(KEY, plain(), TERMS, None, too_wide).faults[0]
    assert not read_submodels(KEY, plain(), TERMS, None, log_prior).faults


def test_a_model_that_has_changed_since_it_was_built_is_refused():
    scale = [1.0]

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, scale[0]))), obs=Y)

    posterior = jc.from_numpyro(model)
    scale[0] = 2.0
    with pytest.raises(ValueError, match="has changed since"):
        jc.compare_terms(KEY, posterior, {"mean": "mean"})
