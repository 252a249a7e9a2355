"""Each message about a prior, a Jacobian or the data is provoked, and then its remedy is followed.

Most models here have no data, so their prior draws are exact and their log evidence is 0. The
remedies for cuts, for transformed data and for frozen bounds are followed beside their own tests.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
import stanli
from numpyro import handlers, sample
from numpyro.infer.reparam import CircularReparam, ProjectedNormalReparam
from scipy import stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from jaxcopula._model.prior import prior_draws
from tests.model.adapters.common import assert_right
from tests.problems import KEY

tfd, transforms = tfp.distributions, pm.distributions.transforms
ONE, Y = np.float64(1), np.array([0.3, 1.2])
OF_Y = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(Y)


def in_numpyro(model, **options):
    return jc.from_numpyro(model, **options)


def in_pymc(variables, draws=None):
    with pm.Model() as model:
        variables()
    return jc.from_pymc(model, draws)


def in_tfp(prior):
    parts = {"x": prior(), "y": tfd.Deterministic(ONE)}
    return jc.from_tfp(tfd.JointDistributionNamed(parts).experimental_pin(y=ONE))


class PositiveNormal(dist.Normal):
    support = dist.constraints.positive


def angle():
    sample("x", dist.VonMises(0.0, 4.0))


def direction():
    sample("x", dist.ProjectedNormal(np.ones(2)))


def normal():
    return sample("x", dist.Normal())


def log_pair(value, scale):
    return pm.logp(pm.Normal.dist([-5, 5], scale), value).sum(axis=-1)


def pair(**options):
    options |= {"transform": transforms.ordered, "initval": np.array([-5.0, 5]), "shape": 2}
    pm.CustomDist("x", 1.0, logp=log_pair, signature="()->(2)", **options)


def draw_pair(scale, rng, size):
    return rng.normal([-5, 5], 1, (*(size or ()), 2))


def bell(constant):
    draw = {"random": lambda rng, size: rng.normal(size=size)}
    pm.CustomDist("x", logp=lambda x: constant - x**2 / 2, **draw)


def car():
    return np.zeros(2), 1 - np.eye(2), 0.5, 1.0


REFUSED_PRIORS = {
    "Give it a proper prior in place": (
        in_numpyro,
        lambda: sample("x", dist.ImproperUniform(dist.constraints.real, (), ())),
        normal,
    ),
    "without the reparameteriser": (
        in_numpyro,
        handlers.reparam(angle, {"x": CircularReparam()}),
        angle,
    ),
    "with ProjectedNormalReparam": (
        in_numpyro,
        direction,
        handlers.reparam(direction, {"x": ProjectedNormalReparam()}),
    ),
    "use a TruncatedDistribution": (
        in_numpyro,
        lambda: sample("x", PositiveNormal()),
        lambda: sample("x", dist.TruncatedDistribution(dist.Normal(), 0.0)),
    ),
    "out of the scale handler": (in_numpyro, handlers.scale(normal, 2.0), normal),
    "Use numpyro.deterministic": (
        in_numpyro,
        lambda: sample("z", dist.Delta(normal())),
        lambda: numpyro.deterministic("z", normal()),
    ),
    "Use pm.Truncated": (
        in_pymc,
        lambda: pm.Normal("x", transform=transforms.log),
        lambda: pm.Truncated("x", pm.Normal.dist(), lower=0),
    ),
    "in a deterministic step": (
        in_pymc,
        lambda: pm.Censored("x", pm.Normal.dist(), 0, None),
        lambda: pm.Deterministic("x", pm.math.maximum(pm.Normal("z"), 0)),
    ),
    "a density with its constant": (in_pymc, lambda: bell(0), lambda: bell(stats.norm.logpdf(0))),
    "a random method": (in_pymc, pair, lambda: pair(random=draw_pair)),
    "for example with pm.Mixture": (
        in_pymc,
        lambda: pm.Normal("x", pm.Bernoulli("z", 0.5)),
        lambda: pm.Mixture("x", [0.5, 0.5], pm.Normal.dist([0, 1])),
    ),
    "write it as an MvNormal": (
        in_pymc,
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.CAR.dist(*car()), pm.CAR.dist(*car())]),
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.MvNormal.dist(x, np.eye(2)) for x in np.eye(2)]),
    ),
    "Sample an unconstrained variable": (
        in_tfp,
        lambda: tfd.SphericalUniform(2, dtype=np.float64),
        lambda: tfd.MultivariateNormalDiag(np.zeros(2)),  # whose direction is uniform
    ),
    "Use tfd.CholeskyLKJ": (
        in_tfp,
        lambda: tfd.LKJ(2, 2 * ONE, input_output_cholesky=True),
        lambda: tfd.CholeskyLKJ(2, 2 * ONE),
    ),
    "wrap parts in tfd.Independent": (
        in_tfp,
        lambda: tfd.Normal(np.zeros(2), 1),
        lambda: tfd.Independent(tfd.Normal(np.zeros(2), 1), 1),
    ),
}


@pytest.mark.parametrize("remedy", REFUSED_PRIORS)
def test_a_refused_prior(remedy):
    build, faulty, mended = REFUSED_PRIORS[remedy]
    with pytest.raises(ValueError, match=remedy):
        build(faulty)
    posterior = build(mended)
    draws = prior_draws(KEY, posterior.prior, posterior.coordinates, 512)[None]
    assert_right(jc.warp_bridge(KEY, dataclasses.replace(posterior, draws=draws)), 0, 0.05)


def observing(y=Y, mean=normal, **options):
    return lambda: sample("y", dist.Normal(mean()).expand([len(y)]), obs=y, **options)


def rows(subsample_size):
    mean = normal()
    with numpyro.plate("rows", 2, subsample_size) as chosen:
        sample("y", dist.Normal(mean), obs=jnp.asarray(Y)[chosen])


def imputing(change):
    gap = sample("gap", dist.Normal().mask(False))
    observing(jnp.append(Y, change(gap)))()


def with_coin(**options):
    sample("coin", dist.Bernoulli(0.5), **options)
    rows(None)


def in_stan(prior, likelihood="target += normal_lpdf(y | x, 1);", functions=""):
    code = f"data {{ vector[2] y; }} parameters {{ real x; }} model {{ {prior} {likelihood} }}"
    code = f"functions {{ {functions} }} {code}"
    return jc.from_stan(stanli.Model(stan_code=code, data={"y": Y}), DRAWS)


def pymc_observing(mean=lambda: pm.Normal("x"), **options):
    return in_pymc(lambda: pm.Normal("y", mean(), observed=Y, **options), DRAWS)


DRAWS = {"x": np.random.default_rng(0).normal(Y.sum() / 3, 3**-0.5, 512)}
WITH_COIN = DRAWS | {"coin": np.arange(512) % 2}
STAN_PRIOR = "target += normal_lpdf(x | 0, 1);"
WITH_DATA = {
    "Remove the scale": (
        lambda: in_numpyro(handlers.scale(observing(mean=lambda: 0.0), 0.5)),
        lambda: in_numpyro(observing()),
    ),
    "Remove subsample_size": (
        lambda: in_numpyro(lambda: rows(1)),
        lambda: in_numpyro(lambda: rows(None)),
    ),
    "merge each masked entry, unchanged": (
        lambda: in_numpyro(lambda: imputing(jnp.exp)),
        lambda: in_numpyro(lambda: imputing(lambda x: x)),
    ),
    '"enumerate": "parallel"': (
        lambda: in_numpyro(with_coin, samples=WITH_COIN),
        lambda: in_numpyro(lambda: with_coin(infer={"enumerate": "parallel"}), samples=WITH_COIN),
    ),
    "without total_size": (lambda: pymc_observing(total_size=9), pymc_observing),
    "the logp of a pm.CustomDist": (
        lambda: pymc_observing(lambda: pm.Flat("x")),
        lambda: pymc_observing(
            lambda: pm.CustomDist("x", logp=lambda x: pm.logp(pm.Normal.dist(), x))
        ),
    ),
    "Write each as target": (
        lambda: in_stan(
            "cut_lp(x);", functions="void cut_lp(real x) { x ~ normal(0, 1) T[-9, ]; }"
        ),
        lambda: in_stan(STAN_PRIOR),
    ),
    "Add a proper prior": (lambda: in_stan(""), lambda: in_stan(STAN_PRIOR)),
}


def estimate(posterior):
    if posterior.draws is not None:
        return jc.warp_bridge(KEY, posterior)
    return jc.laplace(posterior) if posterior.coordinates.names else jc.evidence(KEY, posterior)


@pytest.mark.parametrize("remedy", WITH_DATA)
def test_a_model_of_data(remedy):
    faulty, mended = WITH_DATA[remedy]
    with pytest.raises((ValueError, jc.EvidenceWarning), match=remedy):
        estimate(faulty())
    result = estimate(mended())
    assert result.reliable
    assert abs(result.log_evidence - OF_Y) < 4 * np.nan_to_num(result.std_error) + 1e-6


def test_an_improper_prior_is_comparable_when_it_is_shared():
    def flat():
        return sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))

    def fit(mean, **options):
        return jc.laplace(in_numpyro(observing(mean=mean), **options))

    with pytest.raises(ValueError, match="has this same prior, pass allow_improper=True"):
        fit(flat)
    first, second = (fit(x, allow_improper=True) for x in (flat, lambda: 2 * flat()))
    assert jc.compare({"first": first, "second": second}).reliable
    assert jc.bayes_factor(first, second).log_bayes_factor == pytest.approx(np.log(2))
    with pytest.warns(jc.EvidenceWarning, match="give each a proper one"):
        assert not jc.bayes_factor(first, fit(normal)).reliable
    assert jc.bayes_factor(fit(lambda: 2 * normal()), fit(normal)).reliable


def test_imputation_works_once_it_is_built_outside_jit():
    def build(y):
        return in_numpyro(observing(y, obs_mask=np.arange(3) < 2))

    with pytest.raises(ValueError, match="Build the posterior outside"):
        jax.jit(build)(np.append(Y, 0))
    result = jax.jit(jc.laplace)(build(np.append(Y, 0)))
    assert result.reliable and result.log_evidence == pytest.approx(OF_Y)
