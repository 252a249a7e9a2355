import csv
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

import jaxcopula as jc
from jaxcopula.studies import birthweight, skewt
from tests.problems import (
    AT_MODE,
    CORRELATED,
    Problem,
    assert_flagged,
    assert_right,
    estimate,
    estimate_quietly,
    fired,
)

with (files("jaxcopula.studies") / "data" / "published_tables.csv").open() as file:
    PRINTED = [row for row in csv.DictReader(file) if row["method"] in ("L1", "CL1")]
METHODS = {"L1": jc.laplace, "CL1": jc.copula_laplace}
both = pytest.mark.parametrize("method", AT_MODE)


def cells(table):
    return [
        pytest.param(row, id="-".join(list(row.values())[:4]))
        for row in PRINTED
        if row["table"].split("_k")[0] == table
    ]


def skew_t(dimension, degrees_of_freedom, skewness):
    args = skewness * np.eye(dimension)[0], float(degrees_of_freedom)
    return jc.from_logdensity(skewt.log_density, np.zeros(dimension), args)


def test_every_printed_cell_is_covered():
    assert (len(cells("skewt")), len(cells("birthweight"))) == (36, 12)


@pytest.mark.slow
@pytest.mark.parametrize("cell", cells("skewt"))
def test_the_printed_skew_t_cells(cell):
    dimension = int(cell["table"].removeprefix("skewt_k"))
    result = METHODS[cell["method"]](skew_t(dimension, cell["setting"], float(cell["column"])))
    # One cell is printed as -1.50 where the value, confirmed below, is -1.5058.
    misrounded = list(cell.values())[:4] == ["skewt_k10", "10", "CL1", "0.99"]
    tolerance = 0.006 if misrounded else 0.005
    assert float(result.log_evidence) == pytest.approx(float(cell["mean"]), abs=tolerance)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [  # computed with SciPy
        ((2, 3, 0), (-0.5108, -0.1639)),
        ((2, 10, 0.99), (-0.3423, -0.0514)),
        ((5, 3, 0.99), (-1.6858, -1.0559)),
        ((10, 3, 0.5), (-3.5766, -2.9708)),
        ((10, 10, 0.99), (-2.0742, -1.5058)),
    ],
)
def test_skew_t_to_four_decimals(setting, expected):
    found = [method(skew_t(*setting)).log_evidence for method in METHODS.values()]
    np.testing.assert_allclose(found, expected, atol=2e-4)


BIRTHWEIGHT = {  # L1 and CL1, computed with SciPy
    ("logistic", "M0"): (-124.282, -124.170),
    ("logistic", "M1"): (-119.951, -119.825),
    ("logistic", "M2"): (-122.419, -122.141),
    ("robit", "M0"): (-132.931, -132.668),
    ("robit", "M1"): (-128.089, -127.799),
    ("robit", "M2"): (-131.376, -129.553),
}


@pytest.mark.slow
@pytest.mark.parametrize("cell", cells("birthweight"))
def test_the_printed_birthweight_cells(cell):
    model = birthweight.model(cell["column"], cell["setting"], pad_to=14)  # one compilation
    posterior = jc.from_logdensity(birthweight.log_density, np.zeros(14), (model,))
    found = float(METHODS[cell["method"]](posterior).log_evidence)
    expected = BIRTHWEIGHT[cell["setting"], cell["column"]][cell["method"] == "CL1"]
    assert found == pytest.approx(float(cell["mean"]), abs=0.05)
    assert found == pytest.approx(expected, abs=0.002)


@both
@pytest.mark.parametrize("scales", [1, [1e-8, 1, 1e8], 1e-25, 1e25])
@pytest.mark.parametrize("start", [(0, 0, 0), (1, -2, 3), (-1e6, 1e4, 3)])
def test_exact_on_a_normal_at_any_scale_from_any_start(method, scales, start):
    scale = np.reshape(scales, (-1, 1)) * CORRELATED
    problem = Problem("normal", scale @ [5, 0, -70], scale, log_evidence=3.0)
    result = estimate(method, problem.without_draws(start))
    assert float(result.log_evidence) == pytest.approx(3, abs=1e-6)
    assert result.diagnostics["converged"]
    assert result.diagnostics["positive_definite"]


@pytest.mark.parametrize("family", ["log_gamma", "cauchy"])
def test_copula_laplace_is_exact_on_independent_margins(family):
    problem = Problem(family, [1, -200, 0], [0.01, 1, 300], log_evidence=-40.0)
    result = jc.copula_laplace(problem.without_draws())
    assert float(result.log_evidence) == pytest.approx(-40, abs=1e-5)


@pytest.mark.parametrize("reach", [10, 500])
def test_far_starts_on_steep_and_flat_slopes(reach):
    problem = Problem("log_gamma", scale=np.diag([1e-4, 1, 1e4]) @ CORRELATED)
    stirling = 3 * (2 * np.log(2) - 2 + np.log(np.pi) / 2)
    for start in np.random.default_rng(0).uniform(-reach, reach, (20, 3)):
        result = estimate_quietly("laplace", problem.without_draws(start))
        # From a log density below -exp(50) the search may get lost, but then it says so.
        if start.max() < 50 or result.reliable:
            assert_right(result, stirling, bias=1e-6)
        else:
            assert_flagged(result, "mode_on_boundary", "not_converged")


@pytest.mark.parametrize("start", [(30, -30, 5), (1e3, -1e3, 10), (-1e6, -1e4, 3)])
def test_far_starts_where_the_density_curves_upward(start):
    result = jc.laplace(Problem("cauchy", scale=[1e-4, 1, 1e4]).without_draws(start))
    assert float(result.log_evidence) == pytest.approx(-1.5 * np.log(np.pi), abs=1e-6)


def test_a_poisson_regression_on_raw_predictors_from_careless_starts():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(50, 10, 200), rng.uniform(0, 100, 200)])
    counts = rng.poisson(np.exp(design @ [-1, 0.03, 0.01]))

    def log_density(beta):
        return jnp.sum(counts * (design @ beta) - jnp.exp(design @ beta))

    beta = np.array([-1, 0.03, 0.01])
    for _ in range(20):  # Newton's method, from the truth
        hessian = design.T * np.exp(design @ beta) @ design
        beta += np.linalg.solve(hessian, design.T @ (counts - np.exp(design @ beta)))
    expected = float(log_density(beta)) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    for start in rng.uniform(-2, 2, (200, 3)):  # the density is as low as -exp(300)
        result = jc.laplace(jc.from_logdensity(log_density, start))
        assert float(result.log_evidence) == pytest.approx(expected, abs=1e-6)


def test_it_follows_a_curved_valley():
    result = jc.laplace(Problem("rosenbrock").without_draws((-1.2, 1, 0)))
    assert float(result.log_evidence) == pytest.approx(np.log(np.pi**1.5 / 10), abs=1e-6)


def test_a_slice_is_raised_to_its_power_and_integrated_over_the_whole_line():
    problem = Problem("student", scale=CORRELATED)
    shape = CORRELATED @ CORRELATED.T
    precisions = np.diag(np.linalg.inv(shape))
    # A symmetric slice has its median at the mode, so the formula has no term in the scores.
    widths = [
        integrate.quad(lambda x, p=p, s=s: (1 + p * x**2 / 3) ** (-3 / (p * s)), -np.inf, np.inf)[0]
        for p, s in zip(precisions, np.diag(shape), strict=True)
    ]
    expected = (
        stats.multivariate_t(shape=shape, df=3).logpdf(np.zeros(3))
        + np.log(np.linalg.det(shape) / np.diag(shape).prod()) / 2
        + np.log(widths).sum()
    )
    result = jc.copula_laplace(problem.without_draws())
    assert float(result.log_evidence) == pytest.approx(expected, abs=1e-4)


def test_a_slice_whose_power_is_not_integrable_is_flagged():
    tight = np.array([[1, 0, 0], [1, 0.2, 0], [0, 0, 1]])
    with pytest.warns(jc.EvidenceWarning, match=r"position\[[01]\].*not integrable"):
        result = jc.copula_laplace(Problem("student", scale=tight).without_draws())
    assert not result.reliable
    assert "slice_not_integrable" in fired(result)


def test_a_copula_that_misses_the_mode_is_flagged():
    with pytest.warns(jc.EvidenceWarning, match="misses the mode"):
        result = jc.copula_laplace(Problem("rosenbrock").without_draws())
    assert not result.reliable


@both
def test_only_a_posterior_is_accepted(method):
    with pytest.raises(TypeError, match="needs a Posterior"):
        estimate(method, np.zeros(3))


@pytest.mark.parametrize("wide", [False, True])
def test_a_wrong_gradient_at_the_start_does_not_mislead(wide):
    """At a logit of exactly 0, NumPyro gives a failure a slope of 0, so 0 looks like the mode."""

    def model():
        logit = numpyro.sample("logit", dist.Normal(0, 2))
        numpyro.sample("y", dist.Bernoulli(logits=logit), obs=np.zeros(12))

    def density(x):
        return stats.norm.pdf(x, 0, 2) * special.expit(-x) ** 12

    mode = optimize.brentq(lambda x: x / 4 + 12 * special.expit(x), -9, 9)
    curvature = 1 / 4 + 12 * special.expit(mode) * special.expit(-mode)
    truths = density(mode) * np.sqrt(2 * np.pi / curvature), integrate.quad(density, -30, 30)[0]
    with jax.enable_x64(wide):
        # Inside jit the work is done in the caller's precision.
        results = jax.jit(lambda: [method(jc.from_numpyro(model)) for method in METHODS.values()])()
    for result, truth in zip(results, truths, strict=True):
        assert result.reliable
        assert result.log_evidence == pytest.approx(np.log(truth), abs=2e-3)
