"""TensorFlow Probability's distributions, on its JAX substrate."""

import inspect

import numpy as np
from tensorflow_probability.substrates import jax as tfp
from tensorflow_probability.substrates.jax.distributions.distribution import (
    DiscreteDistributionMixin,
)

import jaxcopula as jc
from benchmarks.prior_sweep.values import (
    CONCENTRATION,
    COVARIANCE,
    DIRECTION,
    FACTOR,
    MEAN,
    SCALES,
    WEIGHTS,
)

tfd, tfb, linalg = tfp.distributions, tfp.bijectors, tfp.tf2jax.linalg
# TFP takes Python's floats for float32, so one parameter of each case is among these.
LOC, SCALE, SHAPE, LOW, FREEDOM = np.array([0.4, 1.7, 2.6, -0.7, 4.5])
POINTS = MEAN[:, None]


def installed() -> set[str]:
    kinds = {name: getattr(tfd, name) for name in dir(tfd)}
    return {
        name
        for name, kind in kinds.items()
        if inspect.isclass(kind) and issubclass(kind, tfd.Distribution)
        if not issubclass(kind, DiscreteDistributionMixin)
    }


def posterior(case) -> jc.Posterior:
    parts = {"x": case(), "y": tfd.Deterministic(LOC)}
    if isinstance(parts["x"], tfd.Deterministic | tfd.VectorDeterministic):
        parts["z"] = normal()  # or there would be no parameters
    return jc.from_tfp(tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(y=LOC))


def normal():
    return tfd.Normal(LOC, SCALE)


def gamma():
    return tfd.Gamma(SHAPE, SCALES)


def pair():
    return tfd.MultivariateNormalTriL(MEAN, FACTOR)


def single():
    return tfd.MultivariateNormalDiag(MEAN[:1], SCALES[:1])


def operator(matrix=FACTOR):
    return linalg.LinearOperatorLowerTriangular(matrix, is_non_singular=True)


def kernel():
    return tfp.math.psd_kernels.ExponentiatedQuadratic(SCALE, SCALES[0])


def on_simplex():
    return tfd.TransformedDistribution(pair(), tfb.SoftmaxCentered())


DISCRETE = {"PoissonLogNormalQuadratureCompound", "ZeroInflatedNegativeBinomial"}
NOT_BUILT = {
    **dict.fromkeys(
        ["AutoCompositeTensorDistribution", "Distribution", "JointDistribution"],
        "It is an abstract base class.",
    ),
    **dict.fromkeys(
        ["Bates", "MatrixNormalLinearOperator", "MatrixTLinearOperator"],
        "TFP cannot trace its sampler, so it cannot be part of a joint distribution.",
    ),
    **{
        f"JointDistribution{style}{batching}": "It is a whole model, not the prior of one array."
        for style in ("Coroutine", "Named", "Sequential")
        for batching in ("", "AutoBatched")
    },
}
CASES = {
    "Autoregressive": lambda: tfd.Autoregressive(
        lambda x: tfd.MultivariateNormalDiag(x @ np.array([[0, 0.6], [0, 0]]), SCALES), MEAN, 2
    ),
    "BatchBroadcast": lambda: tfd.BatchBroadcast(tfd.Dirichlet(SCALES + 1), (2,)),
    "BatchConcat": lambda: tfd.BatchConcat(
        [tfd.Normal(MEAN[:1], SCALE), tfd.Normal(MEAN[1:], SHAPE)], 0
    ),
    "BatchReshape": lambda: tfd.BatchReshape(gamma(), (1, 2)),
    "Beta": lambda: tfd.Beta(SHAPE, SCALE),
    "BetaQuotient": lambda: tfd.BetaQuotient(SHAPE, SCALE, FREEDOM, SHAPE),
    "Blockwise": lambda: tfd.Blockwise([normal(), tfd.Gamma(SHAPE, SCALE)]),
    "Cauchy": lambda: tfd.Cauchy(LOC, SCALE),
    "Chi": lambda: tfd.Chi(FREEDOM),
    "Chi2": lambda: tfd.Chi2(FREEDOM),
    "CholeskyLKJ": lambda: tfd.CholeskyLKJ(3, SCALE),
    "ContinuousBernoulli": lambda: tfd.ContinuousBernoulli(logits=SCALE, dtype=np.float64),
    "Deterministic": lambda: tfd.Deterministic(LOC),
    "Dirichlet": lambda: tfd.Dirichlet(CONCENTRATION),
    "DoublesidedMaxwell": lambda: tfd.DoublesidedMaxwell(LOC, SCALE),
    "ExpGamma": lambda: tfd.ExpGamma(SHAPE, SCALE),
    "ExpInverseGamma": lambda: tfd.ExpInverseGamma(SHAPE, SCALE),
    "ExpRelaxedOneHotCategorical": lambda: tfd.ExpRelaxedOneHotCategorical(SCALE, logits=DIRECTION),
    "Exponential": lambda: tfd.Exponential(SCALE),
    "ExponentiallyModifiedGaussian": lambda: tfd.ExponentiallyModifiedGaussian(LOC, SCALE, SHAPE),
    "FlatDirichlet": lambda: tfd.FlatDirichlet((4,), dtype=np.float64),
    "Gamma": lambda: tfd.Gamma(SHAPE, SCALE),
    "GammaGamma": lambda: tfd.GammaGamma(SHAPE, FREEDOM, SCALE),
    "GaussianProcess": lambda: tfd.GaussianProcess(
        kernel(), POINTS, observation_noise_variance=LOC
    ),
    "GaussianProcessRegressionModel": lambda: tfd.GaussianProcessRegressionModel(
        kernel(), POINTS, POINTS + 1, SCALES, LOC
    ),
    "GeneralizedExtremeValue": lambda: tfd.GeneralizedExtremeValue(LOC, SCALE, LOC),
    "GeneralizedExtremeValue: bounded above": lambda: tfd.GeneralizedExtremeValue(LOC, SCALE, -LOC),
    "GeneralizedNormal": lambda: tfd.GeneralizedNormal(LOC, SCALE, SHAPE),
    "GeneralizedPareto": lambda: tfd.GeneralizedPareto(LOC, SCALE, LOC),
    "GeneralizedPareto: bounded above": lambda: tfd.GeneralizedPareto(LOC, SCALE, -LOC),
    "Gumbel": lambda: tfd.Gumbel(LOC, SCALE),
    "HalfCauchy": lambda: tfd.HalfCauchy(LOC, SCALE),
    "HalfNormal": lambda: tfd.HalfNormal(SCALE),
    "HalfStudentT": lambda: tfd.HalfStudentT(FREEDOM, LOC, SCALE),
    "HiddenMarkovModel": lambda: tfd.HiddenMarkovModel(
        tfd.Categorical(probs=WEIGHTS),
        tfd.Categorical(probs=np.stack([WEIGHTS, 1 - WEIGHTS])),
        tfd.Normal(MEAN, SCALES),
        2,
    ),
    "Horseshoe": lambda: tfd.Horseshoe(SCALE),
    "Independent": lambda: tfd.Independent(gamma(), 1),
    "Inflated": lambda: tfd.Inflated(normal(), inflated_loc_probs=LOC),
    "InverseGamma": lambda: tfd.InverseGamma(SHAPE, SCALE),
    "InverseGaussian": lambda: tfd.InverseGaussian(SCALE, SHAPE),
    "InverseGaussian: float32": lambda: tfd.InverseGaussian(1.7, 2.6),
    "JohnsonSU": lambda: tfd.JohnsonSU(LOW, SHAPE, LOC, SCALE),
    "Kumaraswamy": lambda: tfd.Kumaraswamy(SHAPE, SCALE),
    "LKJ": lambda: tfd.LKJ(3, SCALE),
    "LambertWDistribution": lambda: tfd.LambertWDistribution(normal(), LOC, SCALE, LOC / 2),
    "LambertWNormal": lambda: tfd.LambertWNormal(LOC, SCALE, LOC / 2),
    "Laplace": lambda: tfd.Laplace(LOC, SCALE),
    "LinearGaussianStateSpaceModel": lambda: tfd.LinearGaussianStateSpaceModel(
        2, np.array([[0.6]]), single(), np.array([[1.3]]), single(), single()
    ),
    "LogLogistic": lambda: tfd.LogLogistic(LOC, SCALE),
    "LogNormal": lambda: tfd.LogNormal(LOC, SCALE),
    "Logistic": lambda: tfd.Logistic(LOC, SCALE),
    "LogitNormal": lambda: tfd.LogitNormal(LOC, SCALE),
    "MarkovChain": lambda: tfd.MarkovChain(normal(), lambda _, x: tfd.Normal(0.6 * x, SCALE), 3),
    "MarkovChain: of simplexes": lambda: tfd.MarkovChain(
        tfd.Dirichlet(SCALES + 1), lambda _, x: tfd.Dirichlet(2 + x), 2
    ),
    "Masked": lambda: tfd.Masked(gamma(), np.array([True, False])),
    "Mixture": lambda: tfd.Mixture(
        tfd.Categorical(probs=WEIGHTS), [normal(), tfd.Laplace(LOW, SCALE)]
    ),
    "MixtureSameFamily": lambda: tfd.MixtureSameFamily(tfd.Categorical(probs=WEIGHTS), gamma()),
    "Moyal": lambda: tfd.Moyal(LOC, SCALE),
    "MultivariateNormalDiag": lambda: tfd.MultivariateNormalDiag(MEAN, SCALES),
    "MultivariateNormalDiagPlusLowRank": lambda: tfd.MultivariateNormalDiagPlusLowRank(
        MEAN, SCALES, POINTS
    ),
    "MultivariateNormalDiagPlusLowRankCovariance": lambda: (
        tfd.MultivariateNormalDiagPlusLowRankCovariance(MEAN, SCALES, POINTS)
    ),
    "MultivariateNormalFullCovariance": lambda: tfd.MultivariateNormalFullCovariance(
        MEAN, COVARIANCE
    ),
    "MultivariateNormalLinearOperator": lambda: tfd.MultivariateNormalLinearOperator(
        MEAN, operator()
    ),
    "MultivariateNormalTriL": lambda: tfd.MultivariateNormalTriL(MEAN, FACTOR),
    "MultivariateStudentTLinearOperator": lambda: tfd.MultivariateStudentTLinearOperator(
        FREEDOM, MEAN, operator()
    ),
    "NoncentralChi2": lambda: tfd.NoncentralChi2(FREEDOM, SCALE),
    "Normal": lambda: tfd.Normal(LOC, SCALE),
    "NormalInverseGaussian": lambda: tfd.NormalInverseGaussian(LOC, SCALE, SHAPE, LOW),
    "PERT": lambda: tfd.PERT(LOW, LOC, SHAPE, FREEDOM),
    "Pareto": lambda: tfd.Pareto(SHAPE, SCALE),
    "PowerSpherical": lambda: tfd.PowerSpherical(DIRECTION, SCALE),
    "RelaxedBernoulli": lambda: tfd.RelaxedBernoulli(SCALE, logits=LOC),
    "RelaxedOneHotCategorical": lambda: tfd.RelaxedOneHotCategorical(SCALE, logits=DIRECTION),
    "Sample": lambda: tfd.Sample(tfd.Dirichlet(SCALES + 1), 2),
    "Sample: of a transformed simplex": lambda: tfd.Sample(on_simplex(), 2),
    "SigmoidBeta": lambda: tfd.SigmoidBeta(SHAPE, SCALE),
    "SinhArcsinh": lambda: tfd.SinhArcsinh(LOC, SCALE, LOW, SCALES[0]),
    "SphericalUniform": lambda: tfd.SphericalUniform(3, dtype=np.float64),
    "StudentT": lambda: tfd.StudentT(FREEDOM, LOC, SCALE),
    "StudentTProcess": lambda: tfd.StudentTProcess(
        FREEDOM, kernel(), POINTS, observation_noise_variance=LOC
    ),
    "StudentTProcessRegressionModel": lambda: tfd.StudentTProcessRegressionModel(
        FREEDOM, kernel(), POINTS, POINTS + 1, SCALES, LOC
    ),
    "TransformedDistribution": lambda: tfd.TransformedDistribution(
        tfd.Gamma(SHAPE, SCALE), tfb.Shift(LOC)
    ),
    "TransformedDistribution: simplex": lambda: on_simplex(),
    "TransformedDistribution: scaled simplex": lambda: tfd.TransformedDistribution(
        tfd.Dirichlet(CONCENTRATION), tfb.Scale(SCALE)
    ),
    "TransformedDistribution: outer product": lambda: tfd.TransformedDistribution(
        tfd.CholeskyLKJ(3, SCALE), tfb.CholeskyOuterProduct()
    ),
    "TransformedDistribution: absolute value": lambda: tfd.TransformedDistribution(
        normal(), tfb.AbsoluteValue()
    ),
    "TransformedDistribution: square": lambda: tfd.TransformedDistribution(normal(), tfb.Square()),
    "Triangular": lambda: tfd.Triangular(LOW, SHAPE, LOC),
    "TruncatedCauchy": lambda: tfd.TruncatedCauchy(LOC, SCALE, LOW, SHAPE),
    "TruncatedNormal": lambda: tfd.TruncatedNormal(LOC, SCALE, LOW, SHAPE),
    "TwoPieceNormal": lambda: tfd.TwoPieceNormal(LOC, SCALE, SHAPE),
    "TwoPieceStudentT": lambda: tfd.TwoPieceStudentT(FREEDOM, LOC, SCALE, SHAPE),
    "Uniform": lambda: tfd.Uniform(LOW, SHAPE),
    "VariationalGaussianProcess": lambda: tfd.VariationalGaussianProcess(
        kernel(), POINTS, POINTS + 1, MEAN, FACTOR, observation_noise_variance=LOC
    ),
    "VectorDeterministic": lambda: tfd.VectorDeterministic(MEAN),
    "VonMises": lambda: tfd.VonMises(LOC, SCALE),
    "VonMisesFisher": lambda: tfd.VonMisesFisher(DIRECTION, SCALE),
    "Weibull": lambda: tfd.Weibull(SHAPE, SCALE),
    "WishartLinearOperator": lambda: tfd.WishartLinearOperator(FREEDOM, operator()),
    "WishartTriL": lambda: tfd.WishartTriL(FREEDOM, FACTOR),
    "WishartLinearOperator: float32": lambda: tfd.WishartLinearOperator(
        4.5, operator(np.float32(FACTOR))
    ),
    "WishartTriL: float32": lambda: tfd.WishartTriL(4.5, np.float32(FACTOR)),
    "WishartTriL: of factors": lambda: tfd.WishartTriL(FREEDOM, FACTOR, input_output_cholesky=True),
}
