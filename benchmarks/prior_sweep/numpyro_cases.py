"""NumPyro's distributions."""

import inspect

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

import jaxcopula as jc
from benchmarks.prior_sweep.values import (
    CONCENTRATION,
    CORRELATION,
    COVARIANCE,
    FACTOR,
    MEAN,
    PATH,
    SCALES,
    WEIGHTS,
)


def installed() -> set[str]:
    return {
        name
        for name, kind in vars(dist).items()
        if inspect.isclass(kind) and issubclass(kind, dist.Distribution) and not _is_discrete(kind)
    }


def _is_discrete(kind: type) -> bool:
    try:
        return kind.support.is_discrete is True
    except (AttributeError, NotImplementedError):  # it depends on the instance
        return False


def posterior(case) -> jc.Posterior:
    return jc.from_numpyro(lambda: numpyro.sample("x", case()))


def normal():
    return dist.Normal(0.4, 1.7)


def gamma():
    return dist.Gamma(2.6, 1.7)


DISCRETE: set[str] = set()
NOT_BUILT = {
    "Distribution": "It is the abstract base class.",
    "Unit": "It has no entries: it carries a factor.",
}
CASES = {
    "AsymmetricLaplace": lambda: dist.AsymmetricLaplace(0.4, 1.7, 0.6),
    "AsymmetricLaplaceQuantile": lambda: dist.AsymmetricLaplaceQuantile(0.4, 1.7, 0.3),
    "Beta": lambda: dist.Beta(2.6, 1.7),
    "BetaProportion": lambda: dist.BetaProportion(0.3, 4.5),
    "CAR": lambda: dist.CAR(np.full(3, 0.4), 0.6, 1.7, PATH),
    "CAR: sparse": lambda: dist.CAR(np.full(3, 0.4), 0.6, 1.7, PATH, is_sparse=True),
    "Cauchy": lambda: dist.Cauchy(0.4, 1.7),
    "Chi2": lambda: dist.Chi2(3.4),
    "CirculantNormal": lambda: dist.CirculantNormal(jnp.full(3, 0.4), jnp.array([1.7, 0.5, 0.5])),
    "CirculantNormal: even": lambda: dist.CirculantNormal(jnp.asarray(MEAN), jnp.array([1.7, 0.5])),
    "Dagum": lambda: dist.Dagum(1.7, 2.6, 0.6),
    "Delta": lambda: dist.Delta(0.4),
    "Dirichlet": lambda: dist.Dirichlet(CONCENTRATION),
    "DoublyTruncatedPowerLaw": lambda: dist.DoublyTruncatedPowerLaw(-1.7, 0.6, 4.5),
    "EulerMaruyama": lambda: dist.EulerMaruyama(
        jnp.array([0.0, 0.6, 1.5]), lambda x, t: (-0.4 * x, 1.3), normal()
    ),
    "ExpandedDistribution": lambda: dist.ExpandedDistribution(gamma(), (2,)),
    "Exponential": lambda: dist.Exponential(1.7),
    "FoldedDistribution": lambda: dist.FoldedDistribution(normal()),
    "Gamma": lambda: dist.Gamma(2.6, 1.7),
    "GaussianCopula": lambda: dist.GaussianCopula(normal(), CORRELATION),
    "GaussianCopulaBeta": lambda: dist.GaussianCopulaBeta(SCALES + 1, SCALES + 2, CORRELATION),
    "GaussianRandomWalk": lambda: dist.GaussianRandomWalk(1.7, 3),
    "GaussianStateSpace": lambda: dist.GaussianStateSpace(
        2, jnp.array([[0.6]]), jnp.array([[1.7]])
    ),
    "Gompertz": lambda: dist.Gompertz(0.6, 1.7),
    "Gumbel": lambda: dist.Gumbel(0.4, 1.7),
    "HalfCauchy": lambda: dist.HalfCauchy(1.7),
    "HalfNormal": lambda: dist.HalfNormal(1.7),
    "HurdleGamma": lambda: dist.HurdleGamma(0.3, 2.6, 1.7),
    "HurdleLogNormal": lambda: dist.HurdleLogNormal(0.3, 0.4, 0.6),
    "HurdleLogits": lambda: dist.HurdleLogits(gamma(), 0.4),
    "HurdleProbs": lambda: dist.HurdleProbs(gamma(), 0.3),
    "ImproperUniform": lambda: dist.ImproperUniform(constraints.positive, (), ()),
    "Independent": lambda: dist.Independent(dist.Gamma(2.6, SCALES), 1),
    "IntervalCensoredDistribution": lambda: dist.IntervalCensoredDistribution(
        normal(), False, False
    ),
    "InverseGamma": lambda: dist.InverseGamma(2.6, 1.7),
    "InverseWishart": lambda: dist.InverseWishart(5.5, COVARIANCE),
    "InverseWishartCholesky": lambda: dist.InverseWishartCholesky(5.5, COVARIANCE),
    "Kumaraswamy": lambda: dist.Kumaraswamy(2.6, 1.7),
    "LKJ": lambda: dist.LKJ(3, 1.7),
    "LKJCholesky": lambda: dist.LKJCholesky(3, 1.7),
    "LKJCholesky: cvine": lambda: dist.LKJCholesky(3, 1.7, "cvine"),
    "Laplace": lambda: dist.Laplace(0.4, 1.7),
    "LeftCensoredDistribution": lambda: dist.LeftCensoredDistribution(normal(), True),
    "LeftTruncatedDistribution": lambda: dist.LeftTruncatedDistribution(normal(), 0.6),
    "LeftTruncatedGamma": lambda: dist.LeftTruncatedGamma(gamma(), 0.6),
    "Levy": lambda: dist.Levy(0.4, 1.7),
    "LogNormal": lambda: dist.LogNormal(0.4, 0.6),
    "LogUniform": lambda: dist.LogUniform(0.6, 4.5),
    "Logistic": lambda: dist.Logistic(0.4, 1.7),
    "LowRankMultivariateNormal": lambda: dist.LowRankMultivariateNormal(
        MEAN, SCALES[:, None], SCALES
    ),
    "LowerTruncatedPowerLaw": lambda: dist.LowerTruncatedPowerLaw(-2.6, 0.6),
    "MaskedDistribution": lambda: dist.MaskedDistribution(normal(), False),
    "MatrixNormal": lambda: dist.MatrixNormal(MEAN[:, None], FACTOR, np.array([[1.7]])),
    "MixtureGeneral": lambda: dist.MixtureGeneral(
        dist.Categorical(WEIGHTS), [normal(), dist.Laplace(-0.7, 0.6)]
    ),
    "MixtureGeneral: support too small": lambda: dist.MixtureGeneral(
        dist.Categorical(WEIGHTS), [normal(), gamma()], support=constraints.positive
    ),
    "MixtureSameFamily": lambda: dist.MixtureSameFamily(
        dist.Categorical(WEIGHTS), dist.Gamma(2.6, SCALES)
    ),
    "MultivariateNormal": lambda: dist.MultivariateNormal(MEAN, COVARIANCE),
    "MultivariateStudentT": lambda: dist.MultivariateStudentT(4.5, MEAN, FACTOR),
    "Normal": lambda: dist.Normal(0.4, 1.7),
    "Pareto": lambda: dist.Pareto(1.7, 2.6),
    "ProjectedNormal": lambda: dist.ProjectedNormal(MEAN),
    "RelaxedBernoulliLogits": lambda: dist.RelaxedBernoulliLogits(1.7, 0.4),
    "RightCensoredDistribution": lambda: dist.RightCensoredDistribution(normal(), True),
    "RightTruncatedDistribution": lambda: dist.RightTruncatedDistribution(normal(), 0.6),
    "RightTruncatedGamma": lambda: dist.RightTruncatedGamma(gamma(), 2.2),
    "SineBivariateVonMises": lambda: dist.SineBivariateVonMises(0.4, -0.7, 1.7, 2.6, 0.6),
    "SineSkewed": lambda: dist.SineSkewed(
        dist.VonMises(MEAN[:1], 1.7).to_event(1), jnp.array([0.3])
    ),
    "SoftLaplace": lambda: dist.SoftLaplace(0.4, 1.7),
    "StudentT": lambda: dist.StudentT(4.5, 0.4, 1.7),
    "TransformedDistribution": lambda: dist.TransformedDistribution(
        normal(), transforms.SigmoidTransform()
    ),
    "TransformedDistribution: shifted gamma": lambda: dist.TransformedDistribution(
        gamma(), transforms.AffineTransform(0.4, 1.7)
    ),
    "TransformedDistribution: simplex": lambda: dist.TransformedDistribution(
        dist.Normal(MEAN, SCALES).to_event(1), transforms.StickBreakingTransform()
    ),
    "TruncatedPolyaGamma": lambda: dist.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda: dist.TwoSidedTruncatedDistribution(
        normal(), -0.7, 2.2
    ),
    "TwoSidedTruncatedGamma": lambda: dist.TwoSidedTruncatedGamma(gamma(), 0.6, 2.2),
    "Uniform": lambda: dist.Uniform(-0.7, 2.2),
    "VonMises": lambda: dist.VonMises(0.4, 1.7),
    "Weibull": lambda: dist.Weibull(1.7, 2.6),
    "Wishart": lambda: dist.Wishart(4.5, COVARIANCE),
    "WishartCholesky": lambda: dist.WishartCholesky(4.5, COVARIANCE),
    "ZeroSumNormal": lambda: dist.ZeroSumNormal(1.7, (3,)),
}
