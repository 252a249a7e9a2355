"""PyMC's distributions."""

import inspect

import numpy as np
import pymc as pm

import jaxcopula as jc
from benchmarks.prior_sweep.values import (
    CONCENTRATION,
    COVARIANCE,
    MEAN,
    PATH,
    SCALES,
    WEIGHTS,
)


def installed() -> set[str]:
    kinds = {name: getattr(pm.distributions, name) for name in pm.distributions.__all__}
    return {
        name
        for name, kind in kinds.items()
        if not (inspect.isclass(kind) and issubclass(kind, pm.Discrete))
    }


def posterior(case) -> jc.Posterior:
    with pm.Model() as model:
        case()
    return jc.from_pymc(model)


def normal(**options):
    return pm.Normal.dist(0.4, 1.7, **options)


def gamma(**options):
    return pm.Gamma.dist(2.6, 1.7, **options)


def pair():
    return pm.MvNormal.dist(MEAN, COVARIANCE)


def log_gamma(value, rate):
    return pm.logp(pm.Gamma.dist(2.6, rate), value)


DISCRETE = {
    "HurdleNegativeBinomial",
    "HurdlePoisson",
    "OrderedLogistic",
    "OrderedMultinomial",
    "OrderedProbit",
    "ZeroInflatedBinomial",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
}
NOT_BUILT = {
    "Continuous": "It is an abstract base class.",
    "Distribution": "It is an abstract base class.",
    "SymbolicRandomVariable": "It is an abstract base class.",
    "DensityDist": "It is an old name of CustomDist.",
    "PolyaGamma": "Its density needs the package polyagamma.",
    "Simulator": "It has no density: it stands in for a likelihood.",
}
CASES = {
    "AR": lambda: pm.AR("x", [0.6], 1.3, init_dist=normal(), steps=2),
    "AsymmetricLaplace": lambda: pm.AsymmetricLaplace("x", kappa=0.6, mu=0.4, b=1.7),
    "Beta": lambda: pm.Beta("x", 2.6, 1.7),
    "CAR": lambda: pm.CAR("x", np.full(3, 0.4), PATH, 0.6, 1.7),
    "Cauchy": lambda: pm.Cauchy("x", 0.4, 1.7),
    "Censored": lambda: pm.Censored("x", normal(), -0.7, 2.2),
    "ChiSquared": lambda: pm.ChiSquared("x", 3.4),
    "CustomDist": lambda: pm.CustomDist(
        "x", 1.7, logp=log_gamma, default_transform=pm.distributions.transforms.log
    ),
    "CustomDist: from a graph": lambda: pm.CustomDist(
        "x", 0.4, dist=lambda mean, size: pm.math.exp(pm.Normal.dist(mean, 0.6, size=size))
    ),
    "CustomDist: no constant": lambda: pm.CustomDist(
        "x", 1.7, logp=lambda value, scale: -((value / scale) ** 2)
    ),
    "Dirichlet": lambda: pm.Dirichlet("x", CONCENTRATION),
    "EulerMaruyama": lambda: pm.EulerMaruyama(
        "x", 0.6, lambda x, rate: (-rate * x, 1.3), (0.4,), init_dist=normal(), steps=2
    ),
    "ExGaussian": lambda: pm.ExGaussian("x", 0.4, 1.7, nu=0.6),
    "Exponential": lambda: pm.Exponential("x", 1.7),
    "Flat": lambda: pm.Flat(
        "x",
    ),
    "GARCH11": lambda: pm.GARCH11("x", 0.6, 0.3, 0.4, 1.3, steps=2),
    "Gamma": lambda: pm.Gamma("x", 2.6, 1.7),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk("x", 0.4, 1.3, init_dist=normal(), steps=2),
    "Gumbel": lambda: pm.Gumbel("x", 0.4, 1.7),
    "HalfCauchy": lambda: pm.HalfCauchy("x", 1.7),
    "HalfFlat": lambda: pm.HalfFlat(
        "x",
    ),
    "HalfNormal": lambda: pm.HalfNormal("x", 1.7),
    "HalfStudentT": lambda: pm.HalfStudentT("x", 4.5, 1.7),
    "HurdleGamma": lambda: pm.HurdleGamma("x", 0.7, 2.6, 1.7),
    "HurdleLogNormal": lambda: pm.HurdleLogNormal("x", 0.7, 0.4, 0.6),
    "ICAR": lambda: pm.ICAR("x", PATH.astype(int), 1.7),
    "Interpolated": lambda: pm.Interpolated(
        "x", np.array([-0.7, 0.4, 2.2]), np.array([0.3, 1.7, 0.6])
    ),
    "InverseGamma": lambda: pm.InverseGamma("x", 2.6, 1.7),
    "KroneckerNormal": lambda: pm.KroneckerNormal(
        "x", MEAN, covs=[COVARIANCE, np.array([[1.7]])], sigma=0.6
    ),
    "Kumaraswamy": lambda: pm.Kumaraswamy("x", 2.6, 1.7),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", eta=1.7, n=2, sd_dist=gamma(shape=2)),
    "LKJCholeskyCov: eta of 1": lambda: pm.LKJCholeskyCov(
        "x", eta=1.0, n=2, sd_dist=gamma(shape=2)
    ),
    "LKJCholeskyCov: signed scales": lambda: pm.LKJCholeskyCov(
        "x", eta=1.7, n=2, sd_dist=normal(shape=2)
    ),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=1.7),
    "LKJCorr: eta of 1": lambda: pm.LKJCorr("x", n=3, eta=1.0),
    "Laplace": lambda: pm.Laplace("x", 0.4, 1.7),
    "LogNormal": lambda: pm.LogNormal("x", 0.4, 0.6),
    "Logistic": lambda: pm.Logistic("x", 0.4, 1.7),
    "LogitNormal": lambda: pm.LogitNormal("x", 0.4, 0.6),
    "Lognormal": lambda: pm.Lognormal("x", 0.4, 0.6),
    "MatrixNormal": lambda: pm.MatrixNormal(
        "x", MEAN[:, None], rowcov=COVARIANCE, colcov=np.array([[1.7]])
    ),
    "Mixture": lambda: pm.Mixture("x", WEIGHTS, [gamma(), pm.LogNormal.dist(0.4, 0.6)]),
    "Mixture: two supports": lambda: pm.Mixture("x", WEIGHTS, [gamma(), normal()]),
    "Mixture: two intervals": lambda: pm.Mixture(
        "x", WEIGHTS, [pm.Uniform.dist(-0.7, 0.6), pm.Uniform.dist(0.4, 2.2)]
    ),
    "Moyal": lambda: pm.Moyal("x", 0.4, 1.7),
    "MvGaussianRandomWalk": lambda: pm.MvGaussianRandomWalk(
        "x", mu=MEAN, cov=COVARIANCE, init_dist=pair(), steps=1
    ),
    "MvNormal": lambda: pm.MvNormal("x", MEAN, COVARIANCE),
    "MvStudentT": lambda: pm.MvStudentT("x", 4.5, mu=MEAN, scale=COVARIANCE),
    "MvStudentTRandomWalk": lambda: pm.MvStudentTRandomWalk(
        "x", nu=6.5, mu=MEAN, scale=COVARIANCE, init_dist=pair(), steps=1
    ),
    "Normal": lambda: pm.Normal("x", 0.4, 1.7),
    "NormalMixture": lambda: pm.NormalMixture("x", WEIGHTS, MEAN, SCALES),
    "Pareto": lambda: pm.Pareto("x", 2.6, 1.7),
    "RandomWalk": lambda: pm.RandomWalk(
        "x", init_dist=normal(), innovation_dist=pm.Laplace.dist(0.4, 1.3), steps=2
    ),
    "Rice": lambda: pm.Rice("x", 1.7, 0.6),
    "SkewNormal": lambda: pm.SkewNormal("x", alpha=2.6, mu=0.4, sigma=1.7),
    "SkewStudentT": lambda: pm.SkewStudentT("x", 2.6, 3.4, mu=0.4, sigma=1.7),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("x", 1.7, 2),
    "StudentT": lambda: pm.StudentT("x", 4.5, mu=0.4, sigma=1.7),
    "Triangular": lambda: pm.Triangular("x", lower=-0.7, upper=2.2, c=0.4),
    "Truncated": lambda: pm.Truncated("x", gamma(), 0.6, 2.2),
    "TruncatedNormal": lambda: pm.TruncatedNormal("x", 0.4, 1.7, lower=-0.7, upper=2.2),
    "Uniform": lambda: pm.Uniform("x", -0.7, 2.2),
    "VonMises": lambda: pm.VonMises("x", 0.4, 1.7),
    "Wald": lambda: pm.Wald("x", 1.7, 2.6),
    "Wald: shifted": lambda: pm.Wald("x", 1.7, 2.6, alpha=0.6),
    "Weibull": lambda: pm.Weibull("x", 2.6, 1.7),
    "Wishart": lambda: pm.Wishart("x", 5, COVARIANCE),
    "WishartBartlett": lambda: pm.WishartBartlett("x", COVARIANCE, 5),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", 1.7, shape=3),
}
