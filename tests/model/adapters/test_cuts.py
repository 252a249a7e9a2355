"""A prior that a factor cuts is renormalised once, and a factor that is likelihood is left alone.

Three means have standard normal priors and one observation each. Exact draws come by rejection.
"""

import itertools
import re

import bambi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pymc as pm
import pytensor.tensor as pt
import pytest
from jax.scipy.special import log_ndtr
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from tests.model.adapters.common import assert_right, log_density_at
from tests.problems import KEY, fired

tfd, ORDERED = tfp.distributions, pm.distributions.transforms.ordered
Y = np.array([-0.613274, 0.281937, 0.947125])
UNCUT = stats.norm.logpdf(Y, 0, np.sqrt(2)).sum()
DRAWS = np.random.default_rng(0).normal(Y / 2, np.sqrt(0.5), (2_000_000, 3))
CONTRASTS = np.array([[-1.0, 1, 0], [0, -1, 1]])
LOG_6 = np.log(6)


def in_numpyro(factors, draws=None, y=Y):
    def model():
        mu = numpyro.sample("mu", dist.Normal().expand([3]))
        for index, value in enumerate(factors(mu, jnp)):
            numpyro.factor(f"factor_{index}", value)
        numpyro.sample("y", dist.Normal(mu), obs=y)

    return jc.from_numpyro(model, draws)


def in_pymc(factors, draws=None, **options):
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=3, initval=np.array([0.1, 0.2, 0.3]), **options)
        for index, value in enumerate(factors(mu, pt)):
            pm.Potential(f"factor_{index}", pt.as_tensor(value))
        pm.Normal("y", mu, observed=Y)
    return jc.from_pymc(model, draws)


def in_tfp(factors, draws=None):
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        mu = yield tfd.Normal(np.zeros(3), 1, name="mu")
        for index, value in enumerate(factors(mu, jnp)):
            yield tfp.experimental.distributions.IncrementLogProb(value, name=f"factor_{index}")
        yield tfd.Normal(mu, 1, name="y")

    pins = {f"factor_{index}": np.zeros(0) for index in range(len(factors(Y, jnp)))}
    return jc.from_tfp(model.experimental_pin(y=Y, **pins), draws)


def rising(mu):
    return (mu[0] < mu[1]) & (mu[1] < mu[2])


def cut(condition, xp, height=0.0, floor=-np.inf):
    return xp.where(condition, np.float64(height), np.float64(floor))


def assert_estimate(build, factors, region, log_constant):
    """Returns the result, which is that of the prior held to `region` times exp(log_constant)."""
    inside = region(DRAWS.T)
    result = jc.warp_bridge(KEY, build(factors, {"mu": DRAWS[inside][:4000]}))
    assert_right(result, UNCUT + np.log(inside.mean()) + log_constant)
    return result


def assert_constant(posterior, point, expected):
    """The log density at a point is right, within the error that the posterior owns to."""
    error = posterior.findings.values.get("logdensity_error", 0)
    assert posterior.findings.is_reliable() and error < 0.02
    assert abs(log_density_at(posterior, [point])[0] - expected) < 4 * error + 1e-6


def assert_adds(posterior, constant):
    point = np.array([0.4, 0.5, 0.6])
    assert_constant(posterior, point, stats.norm.logpdf([point, Y - point]).sum() + constant)


@pytest.mark.parametrize("build", [in_numpyro, in_pymc, in_tfp])
def test_a_cut_is_measured_and_its_error_counted(build):
    result = assert_estimate(build, lambda mu, xp: [cut(rising(mu), xp)], rising, LOG_6)
    assert "measured_cut" in fired(result)
    assert result.std_error > result.diagnostics["logdensity_error"] > 0.001


FORMS = {
    "penalty": (lambda mu, xp: [cut(rising(mu), xp, floor=-1e10)], LOG_6),
    "logarithm": (lambda mu, xp: [xp.log(1.0 * rising(mu))], LOG_6),
    "contrasts": (lambda mu, xp: [cut(xp.dot(CONTRASTS, mu) > 0, xp)], LOG_6),
    "two cuts": (lambda mu, xp: [cut(mu[0] < mu[1], xp), cut(mu[1] < mu[2], xp)], LOG_6),
    "bound": (lambda mu, xp: [cut(mu[0] > 0.3, xp)], -stats.norm.logsf(0.3)),
    "idle guard": (lambda mu, xp: [cut(mu[0] > -50, xp)], 0),
    "by hand": (lambda mu, xp: [cut(rising(mu), xp), LOG_6], LOG_6),
    "by its height": (lambda mu, xp: [cut(rising(mu), xp, LOG_6)], LOG_6),
    "in parts": (lambda mu, xp: [cut(mu > 0, xp), np.log(2), np.log(4), -7.0], np.log(8) - 7),
    "one of two": (lambda mu, xp: [cut(mu[0] > 0, xp), np.log(2), cut(mu[1] > 0, xp)], np.log(4)),
    "other constant": (lambda mu, xp: [cut(rising(mu), xp), -7.0], LOG_6 - 7),
    "smooth": (lambda mu, xp: [cut(rising(mu), xp), -mu[0]], LOG_6 - 0.4),
    "reads the data": (lambda mu, xp: [cut(abs(mu - Y) < 2, xp)], 0),
    "reads their maximum": (lambda mu, xp: [cut(mu[0] < Y.max(), xp)], 0),
}


# The libraries differ only in how a factor is read, and PyMC's draws need no compiling.
READ_IN_JAX = ["logarithm", "contrasts", "in parts", "smooth", "reads the data"]


@pytest.mark.parametrize(
    ("build", "form"),
    [*itertools.product([in_pymc], FORMS), *itertools.product([in_numpyro], READ_IN_JAX)],
)
def test_each_form_gets_its_constant_once(build, form):
    factors, constant = FORMS[form]
    assert_adds(build(factors), constant)


def test_a_cut_inside_jit_cond_or_scan():
    def steps(mu, xp):
        def step(last, value):
            numpyro.factor("order", cut(last < value, jnp))
            return value, None

        scan(step, mu[0], mu[1:])
        return []

    assert_adds(in_numpyro(steps), LOG_6)
    inner = jax.jit(lambda mu: jax.lax.cond(rising(mu), lambda: 0.0, lambda: -jnp.inf))
    assert_adds(in_numpyro(lambda mu, xp: [inner(mu)]), LOG_6)


def test_a_censored_observation_is_no_cut():
    limits, point = np.array([0.5, 1.5]), np.array([0.0, 1, 2])

    def model():
        unseen = numpyro.sample("z", dist.Normal(numpyro.sample("mu", dist.Normal())).expand([2]))
        numpyro.factor("censored", cut(unseen > limits, jnp))

    posterior = jc.from_numpyro(model)
    assert_constant(posterior, point, stats.norm.logpdf(point).sum())
    assert "taken for part of the likelihood" in posterior.findings.messages(())[0]


@pytest.mark.parametrize(
    ("library", "by_parent"),
    [*itertools.product(["numpyro", "pymc"], [False, True]), ("pymc, one draw at a time", False)],
)
def test_a_cut_under_a_parent_is_joint_unless_a_factor_makes_it_conditional(library, by_parent):
    def model():
        x = numpyro.sample("x", dist.Normal(m := numpyro.sample("m", dist.Normal(1.0))))
        numpyro.factor("positive", cut(x > 0, jnp))
        numpyro.factor("mass", -log_ndtr(m) if by_parent else 0.0)
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    def pymc_model():
        with pm.Model() as model:
            m = pm.Normal("m", 1.0)
            shifted = {"dist": lambda m, size: m + pm.Normal.dist(size=size)}
            x = pm.Normal("x", m) if library == "pymc" else pm.CustomDist("x", m, **shifted)
            pm.Potential("positive", cut(x > 0, pt))
            if by_parent:
                pm.Potential("mass", -pm.logcdf(pm.Normal.dist(), m))
            pm.Normal("y", x, observed=1.0)
        return jc.from_pymc(model)

    mass = stats.norm.logcdf(1 if by_parent else np.sqrt(0.5))
    posterior = jc.from_numpyro(model) if library == "numpyro" else pymc_model()
    assert_constant(posterior, [1, 1], 3 * stats.norm.logpdf(0) - mass)


def offered_constant(message):
    return float(re.search(r"[ (](\d+\.\d{4})\)", message)[1])


@pytest.mark.parametrize("mistake", [np.log(3), -LOG_6])
def test_a_wrong_constant_is_flagged_and_the_one_offered_mends_it(mistake):
    found = in_numpyro(lambda mu, xp: [cut(rising(mu), xp), mistake]).findings
    assert found.values["unclear_cut"] and not found.is_reliable()
    constant = offered_constant(found.messages(())[0])
    assert_estimate(in_numpyro, lambda mu, xp: [cut(rising(mu), xp), constant], rising, LOG_6)


def test_a_bound_that_may_be_data_is_flagged_until_it_is_observed():
    def region(mu):
        return mu[0] < Y.mean()

    def observed(mu, xp):
        numpyro.sample("below", dist.Bernoulli(1.0 * region(mu)), obs=1)
        return []

    assert in_numpyro(lambda mu, xp: [cut(region(mu), xp)]).findings.values["unclear_cut"]
    assert_adds(in_numpyro(lambda mu, xp: observed(mu - 1, xp)), 0)
    assert_estimate(in_numpyro, observed, region, 0)


def test_a_rare_cut_is_flagged_until_its_constant_is_given():
    def far(mu):
        return mu[0] > 6

    assert in_pymc(lambda mu, xp: [cut(far(mu), xp)]).findings.values["unmeasured_cut"]
    constant, draws = -stats.norm.logsf(6), DRAWS[:4000].copy()
    tail = stats.truncnorm((6 - Y[0] / 2) / np.sqrt(0.5), np.inf, Y[0] / 2, np.sqrt(0.5))
    draws[:, 0] = tail.rvs(4000, random_state=0)
    posterior = in_pymc(lambda mu, xp: [cut(far(mu), xp), constant], {"mu": draws})
    result = jc.warp_bridge(KEY, posterior)
    assert_right(result, UNCUT + stats.norm.logsf(6, Y[0] / 2, np.sqrt(0.5)) + constant)
    assert "trusted_constant" in fired(result)


def test_traced_data_leave_a_cut_measurable_and_a_traced_bound_is_flagged():
    def of_data(y):
        return in_numpyro(lambda mu, xp: [cut(rising(mu), xp), cut(mu < y + 2, xp)], y=y)

    def of_bound(bound):
        return in_numpyro(lambda mu, xp: [cut(mu[0] > bound, xp)])

    batch = jax.jit(jax.vmap(of_data))(np.stack([Y, -Y]))
    assert_adds(jax.tree.map(lambda x: x[0], batch), LOG_6)
    flagged = jax.jit(of_bound)(0.0).findings
    assert flagged.values["unmeasured_cut"] and not flagged.is_reliable()
    assert_adds(of_bound(0.0), np.log(2))


def test_an_ordered_transform_is_refused_until_its_constant_is_given():
    def build(factors, draws):
        return in_pymc(factors, draws, transform=ORDERED)

    with pytest.raises(ValueError, match="log K!") as refusal:
        build(lambda mu, xp: [np.log(2)], None)
    assert offered_constant(str(refusal.value)) == pytest.approx(LOG_6, abs=0.01)
    assert not fired(assert_estimate(build, lambda mu, xp: [LOG_6], rising, LOG_6))


class PositiveNormal(dist.Normal):
    support = dist.constraints.positive


class Bell(dist.Normal):
    def log_prob(self, value):
        return -(value**2) / 2


@pytest.mark.parametrize(
    ("prior", "constant", "at_zero"),
    [
        (PositiveNormal, np.log(2), stats.halfnorm.logpdf(1)),
        (Bell, stats.norm.logpdf(0), stats.norm.logpdf(0)),
    ],
)
def test_a_class_that_lacks_its_constant_is_mended_by_a_factor(prior, constant, at_zero):
    def model(copies):
        numpyro.sample("x", prior().expand([2]))
        numpyro.factor("constant", copies * constant)

    assert_constant(jc.from_numpyro(model, None, (2,)), [0, 0], 2 * at_zero)
    with pytest.raises(ValueError, match="no normalised prior"):
        jc.from_numpyro(model, None, (1,))


def test_a_factor_does_not_hide_a_cut_that_the_support_does_not_show():
    class Anywhere(type(dist.constraints.positive)):
        def __call__(self, value):
            return jnp.isfinite(value)

    class Hidden(dist.Normal):
        support = Anywhere()

    dist.biject_to.register(Anywhere, lambda _: dist.transforms.ExpTransform())

    def model():
        numpyro.sample("x", Hidden())
        numpyro.factor("constant", -1.0)

    with pytest.raises(ValueError, match="cuts off"):
        jc.from_numpyro(model)


def test_bambis_ordered_thresholds_are_renormalised():
    levels, x = np.array([0, 1, 2, 3, 1, 2]), np.linspace(-1, 1, 6)
    data = pandas.DataFrame({"y": pandas.Categorical(levels, ordered=True), "x": x})
    slope = {"x": bambi.Prior("Normal", mu=0, sigma=1)}
    means, thresholds = np.array([-2, 0, 2]), np.array([0, 1, 2])
    gaps = stats.multivariate_normal(-CONTRASTS @ means, CONTRASTS @ CONTRASTS.T)
    log_mass = np.log(gaps.cdf(np.zeros(2)))
    shares = np.diff(special.expit([-np.inf, *thresholds, np.inf]))
    prior = stats.norm.logpdf([*(thresholds - means), 0]).sum() - log_mass
    for potentials in None, [("x", lambda _: pm.math.constant(-log_mass))]:
        model = bambi.Model("y ~ x", data, "cumulative", slope, potentials=potentials)
        assert_constant(jc.from_bambi(model), np.zeros(4), prior + np.log(shares[levels]).sum())
