"""A prior integrates to 1 or is refused. The whole sweep is benchmarks/prior_sweep."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.tfp.distributions import TFPDistribution
from pymc.distributions import transforms
from scipy import integrate, stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from benchmarks import prior_sweep
from benchmarks.prior_sweep.integral import log_integral
from tests.model.adapters.common import log_density_at

tfd, tfb = tfp.distributions, tfp.bijectors


def assert_log_evidence(posterior, truth=0.0):
    assert log_integral(posterior)[0] == pytest.approx(truth, abs=0.003)
    assert not posterior.findings.messages(())


def in_pymc(variables):
    return prior_sweep.load("pymc").posterior(variables)


def in_numpyro(prior):
    return prior_sweep.load("numpyro").posterior(prior)


@pytest.mark.parametrize("library", prior_sweep.LIBRARIES)
def test_the_sweep_knows_every_installed_distribution(library):
    cases = prior_sweep.load(library)
    assert {"Normal", "Dirichlet"} < cases.installed()
    assert not prior_sweep.unknown(cases)


def test_only_what_the_sweep_covers_is_spared_measurement():
    from jaxcopula._model.adapters.priors.families import SWEPT

    assert {name for x in prior_sweep.LIBRARIES for name in prior_sweep.load(x).CASES} >= SWEPT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "label"),
    [
        ("pymc", "CAR"),
        ("pymc", "CustomDist"),
        ("pymc", "LKJCorr"),
        ("tfp", "ExpRelaxedOneHotCategorical"),
        ("tfp", "Sample: of a transformed simplex"),
        ("tfp", "TransformedDistribution: outer product"),
        ("tfp", "TransformedDistribution: scaled simplex"),
        ("tfp", "TransformedDistribution: simplex"),
    ],
)
def test_past_failures_of_the_sweep_that_are_now_right(library, label):
    cases = prior_sweep.load(library)
    assert_log_evidence(cases.posterior(cases.CASES[label]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "label", "message"),
    [
        ("numpyro", "HurdleLogNormal", "point mass at 0"),
        ("numpyro", "IntervalCensoredDistribution", "only for data"),
        ("numpyro", "LeftCensoredDistribution", "integrates to"),
        ("numpyro", "MixtureGeneral: support too small", r"cuts off 12\.\d%"),
        ("pymc", "Censored", r"point mass at -0\.7"),
        ("pymc", "CustomDist: no constant", r"integrates to 3\.0132"),  # 1.7 sqrt(pi)
        ("pymc", "HurdleGamma", "point mass at 0"),
        ("pymc", "LKJCholeskyCov: signed scales", "cuts off|integrates to"),
        ("tfp", "Masked", "masked"),
        ("tfp", "SphericalUniform", r"cuts off 8\d\.\d%"),  # all but one octant
        ("tfp", "TransformedDistribution: square", r"integrates to 0\.593"),  # P(normal > 0)
        ("tfp", "VonMisesFisher", "cuts off"),
        ("tfp", "WishartTriL: float32", "cuts off"),
    ],
)
def test_past_failures_of_the_sweep_that_are_now_refused(library, label, message):
    cases = prior_sweep.load(library)
    with pytest.raises(ValueError, match=f"'x' has no normalised prior.*({message})"):
        cases.posterior(cases.CASES[label])


RING = np.roll(np.eye(10), 1, axis=0) + np.roll(np.eye(10), -1, axis=0)
RING_COVARIANCE = np.linalg.inv(2 * np.eye(10) - 0.5 * RING)


def test_a_car_prior_gets_its_constant():
    y = np.linspace(-1, 2, 10)
    posterior = in_pymc(lambda: pm.Normal("y", pm.CAR("x", np.zeros(10), RING, 0.5, 1), observed=y))
    truth = stats.multivariate_normal(cov=RING_COVARIANCE + np.eye(10)).logpdf(y)
    assert jc.laplace(posterior).log_evidence == pytest.approx(truth, abs=1e-6)


def test_a_car_likelihood_gets_it_once_for_each_row():
    y = np.linspace(-1, 2, 30).reshape(3, 10)
    posterior = in_pymc(lambda: pm.CAR("y", pm.Normal("x") * np.ones(10), RING, 0.5, 1, observed=y))
    truth = stats.multivariate_normal(cov=RING_COVARIANCE).logpdf(y).sum() + stats.norm.logpdf(0)
    assert log_density_at(posterior, [[0]])[0] == pytest.approx(truth)


def within(lower, upper):
    return {"default_transform": transforms.Interval(lower, upper)}


def log_exponential(value, rate):
    return pm.math.log(rate) - rate * value


def log_pair(value, scale):
    return -((value / scale) ** 2).sum(axis=-1) / 2


def draw_pair(scale, rng, size):
    return scale * rng.normal(size=(*(size or ()), 2))


@pytest.mark.parametrize(
    "variable",
    [
        lambda: pm.Gamma("x", 2, 1, **within(0, 1)),
        lambda: pm.Gamma("x", 2, 1, **within(0, 10)),  # 0.05% is cut
        lambda: pm.Uniform("x", 0, 2, **within(0, 1.9)),
        lambda: pm.Normal("x", pm.Normal("mean", 8, 3), 1, **within(0, None)),
        lambda: pm.Normal("x", np.where(np.arange(1000) == 500, 0, 9), 1, **within(0, None)),
        lambda: pm.CustomDist("x", 1.0, logp=log_exponential, **within(0, 5)),
        lambda: pm.CustomDist(
            "x", pm.HalfNormal("scale"), logp=lambda x, s: pm.logp(pm.Normal.dist(), x / s)
        ),
        lambda: pm.CustomDist(
            "x", 1.0, logp=log_pair, random=draw_pair, signature="()->(2)", shape=2
        ),
        lambda: pm.Gamma("x", 2, 1, shape=3, default_transform=transforms.simplex),
        lambda: pm.Dirichlet("x", np.ones(3), default_transform=None),
        lambda: pm.Censored("x", pm.Normal.dist(), None, 3.5),  # 0.02% is censored
        lambda: pm.Censored("x", pm.Normal.dist(), None, 3, shape=2000),
    ],
)
def test_a_pymc_prior_that_is_cut_or_not_normalised_is_refused(variable):
    with pytest.raises(ValueError, match="'x' has no normalised prior"):
        in_pymc(variable)


@pytest.mark.parametrize(
    "variable",
    [
        lambda: pm.Gamma("x", 2, 1, default_transform=transforms.log_exp_m1),
        lambda: pm.Normal("x", 2, 0.2, default_transform=transforms.log),
        lambda: pm.CustomDist("x", pm.LogNormal("rate"), logp=log_exponential, **within(0, None)),
        lambda: pm.Normal("x", [-3, 3], 0.5, transform=transforms.ordered, initval=[-3, 3]),
    ],
)
def test_a_transform_that_cuts_nothing_is_accepted(variable):
    assert_log_evidence(in_pymc(variable))


@pytest.mark.parametrize(
    "variable",
    [
        lambda: pm.Gamma("x", 0.001, 0.001, **within(0, None)),
        lambda: pm.Beta("x", 0.01, 0.01, shape=20, **within(0, 1)),
        lambda: pm.Normal("x", 3, pm.Beta("scale", 0.01, 50), **within(0, None)),
        lambda: pm.NormalMixture("x", [0.5, 0.5], [3, 0], [1e-5, 100]),
        lambda: pm.Gamma("x", pm.HalfCauchy("a", 5), pm.Gamma("b", 0.01, 0.01), **within(0, None)),
        lambda: pm.CustomDist(
            "x", np.linspace(1, 2, 4000), logp=log_exponential, **within(0, None)
        ),
    ],
)
def test_rounding_narrow_modes_and_size_are_not_taken_for_faults(variable):
    assert not in_pymc(variable).findings.messages(())


@pytest.mark.parametrize(
    ("likelihood", "probability"),
    [
        (lambda x: pm.Poisson("y", x, observed=np.zeros(5)), lambda x: np.exp(-5 * x)),
        (lambda x: pm.Binomial("y", 2, x, observed=2), lambda x: x**2 * (x < 1)),
    ],
)
def test_invalid_parameters_have_no_density(likelihood, probability):
    prior = stats.norm(0.85, 0.25)
    truth = integrate.quad(lambda x: prior.pdf(x) * probability(x), 0, 4, points=[1])[0]
    assert_log_evidence(in_pymc(lambda: likelihood(pm.Normal("x", 0.85, 0.25))), np.log(truth))


@pytest.mark.parametrize(
    "prior",
    [
        lambda: TFPDistribution[tfd.Dirichlet](np.array([2.0, 1, 3, 2])),
        lambda: TFPDistribution[tfd.Dirichlet](np.array([2.0, 3])).expand([2]),
        prior_sweep.load("tfp").on_simplex,
    ],
)
def test_a_tfp_distribution_in_a_numpyro_model(prior):
    assert_log_evidence(in_numpyro(prior))


class PositiveNormal(dist.Normal):
    support = dist.constraints.positive


class OrderedPair(dist.MultivariateNormal):
    support = dist.constraints.ordered_vector


class Unsampled(dist.Distribution):
    support = dist.constraints.real_vector

    def __init__(self):
        super().__init__(event_shape=(2,))

    def log_prob(self, value):
        return dist.Normal().log_prob(value).sum(axis=-1)


@pytest.mark.parametrize(
    "prior", [lambda: PositiveNormal(3.0).expand([50_000]), lambda: OrderedPair(0.0, np.eye(2))]
)
def test_a_numpyro_class_whose_support_cuts_its_density_is_refused(prior):
    with pytest.raises(ValueError, match=r"'x' has no normalised prior.*cuts off"):
        in_numpyro(prior)


def test_a_small_error_in_the_constant_of_a_joint_density_is_flagged():
    class Inflated(dist.MultivariateNormal):
        def log_prob(self, value):
            return super().log_prob(value) + 0.05

    findings = in_numpyro(lambda: Inflated(np.zeros(3), np.eye(3) + 1)).findings
    assert findings.values["unknown_mass"]


def test_a_joint_density_without_a_sampler_is_integrated():
    assert not in_numpyro(Unsampled).findings.messages(())


LOOP = np.roll(np.eye(8, dtype=int), 1, 0) + np.roll(np.eye(8, dtype=int), -1, 0)
LAPLACIAN = 2 * np.eye(8) - LOOP
EDGES = np.nonzero(np.tril(LOOP))


def roughness(field):
    return ((field[EDGES[0]] - field[EDGES[1]]) ** 2).sum() / 2


@pytest.mark.parametrize("case", ["normalised", "no constant", "flat"])
def test_a_field_in_a_custom_distribution_is_measured_or_flagged(case):
    constant = np.linalg.slogdet((LAPLACIAN + 1e4) / (2 * np.pi))[1] / 2

    def logp(x):
        proper = (case != "flat") * 1e4 * x.sum() ** 2 / 2
        return (case == "normalised") * constant - roughness(x) - proper

    with pm.Model() as model:
        pm.CustomDist("field", np.zeros(8), logp=lambda x, _: logp(x), signature="(n)->(n)")
    findings = jc.from_pymc(model).findings
    assert findings.is_reliable() == (case == "normalised")
    if case == "no constant":
        found = re.search(r"integral is (\S+)", findings.messages(())[0])
        assert float(found[1]) == pytest.approx(-constant, abs=0.02)


def test_the_advice_for_an_icar_gives_that_field():
    with pm.Model() as model:
        pm.ICAR("field", W=LOOP)
    with pytest.raises(ValueError, match=r"sigma \* \(vectors / np.sqrt\(values\)\) @ pm.Normal"):
        jc.from_pymc(model)
    values, vectors = (x[..., 1:] for x in np.linalg.eigh(np.diag(LOOP.sum(1)) - LOOP))
    with pm.Model() as model:
        field = 2 * (vectors / np.sqrt(values)) @ pm.Normal("z", shape=len(values))
        pm.Normal("y", field, observed=np.arange(8.0))
    truth = stats.multivariate_normal(cov=4 * np.linalg.pinv(LAPLACIAN) + np.eye(8)).logpdf(
        range(8)
    )
    assert jc.laplace(jc.from_pymc(model)).log_evidence == pytest.approx(truth)


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_a_penalty_on_a_prior_is_flagged_until_it_has_its_constant(library):
    needed = np.linalg.slogdet(np.eye(8) + LAPLACIAN)[1] / 2

    def findings(constant):
        def model():
            field = numpyro.sample("field", dist.Normal().expand([8]))
            numpyro.factor("smooth", -roughness(field))
            numpyro.factor("normaliser", constant)
            numpyro.sample("y", dist.Normal(field), obs=np.arange(8.0))

        if library == "numpyro":
            return jc.from_numpyro(model).findings
        with pm.Model() as twin:
            field = pm.Normal("field", shape=8)
            pm.Potential("smooth", -roughness(field))
            pm.Potential("normaliser", pm.math.constant(constant))
            pm.Normal("y", field, observed=np.arange(8.0))
        return jc.from_pymc(twin).findings

    flagged = findings(0.0)
    assert not flagged.is_reliable()
    advised = re.search(r"normaliser\D+([\d.]+)", flagged.messages(())[0])
    assert float(advised[1]) == pytest.approx(needed, abs=0.03)
    assert findings(needed).is_reliable()


def test_a_smooth_factor_for_censored_rows_or_for_other_data_is_no_penalty():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 2))
        numpyro.sample("times", dist.Exponential(rate), obs=np.array([0.3, 1.1]))
        numpyro.factor("censored", -3 * 2.0 * rate)
        logits = numpyro.sample("logits", dist.Normal().expand([3]))
        numpyro.factor("choices", jax.nn.log_softmax(logits)[np.array([0, 2, 2, 1])].sum())

    assert not jc.from_numpyro(model).findings.messages(())


def test_priors_are_measured_inside_jit_and_vmap_unless_they_are_traced():
    def build(y, centre):
        def model():
            numpyro.sample("y", dist.Normal(numpyro.sample("x", PositiveNormal(centre))), obs=y)

        return jc.from_numpyro(model)

    with pytest.raises(ValueError, match="cuts off"):
        jax.jit(jax.vmap(lambda y: build(y, 3.0)))(jnp.ones(2))
    assert "unmeasured_prior" not in jax.jit(lambda y: build(y, 9.0))(1.0).findings.values
    assert jax.jit(build)(1.0, 9.0).findings.values["unmeasured_prior"]


def test_float32_is_measured_with_its_own_tolerance():
    def prior():
        return dist.TransformedDistribution(
            dist.Normal(1.0, 3.0), dist.transforms.SigmoidTransform()
        )

    with jax.enable_x64(False):
        assert not in_numpyro(prior).findings.messages(())
        with pytest.raises(ValueError, match="cuts off"):
            in_numpyro(lambda: PositiveNormal(2.0))


@given(
    st.floats(-1e4, 1e4), st.floats(-4, 4), st.sampled_from([stats.norm, stats.cauchy, stats.expon])
)
def test_the_quadrature_finds_a_density_wherever_it_lies(centre, log_scale, family):
    from jaxcopula._model.adapters.priors import quadrature

    mass = quadrature.integrate(family(centre, 10**log_scale).logpdf, 1)
    assert mass.value == pytest.approx(1, abs=5e-5)
