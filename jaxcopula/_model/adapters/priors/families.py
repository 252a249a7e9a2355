"""The common distributions, which need not be measured again each time that a model is read."""

import sys
from collections.abc import Iterable

# benchmarks/prior_sweep has integrated each of these in every library that has it. The list only
# saves time: whatever it lacks is measured when the posterior is built.
SWEPT = frozenset(
    """
    Beta BetaProportion CAR Cauchy Chi2 CholeskyLKJ Dirichlet Exponential Gamma GaussianProcess
    GaussianRandomWalk Gumbel HalfCauchy HalfNormal HalfStudentT Horseshoe InverseGamma
    InverseWishart InverseWishartCholesky LKJ LKJCholesky LKJCorr Laplace LeftTruncatedDistribution
    LogNormal Logistic LowRankMultivariateNormal MatrixNormal MultivariateNormal
    MultivariateNormalDiag MultivariateNormalTriL MultivariateStudentT MvNormal MvStudentT Normal
    Pareto RandomWalk RightTruncatedDistribution SkewNormal StickBreakingWeights StudentT
    TruncatedNormal TwoSidedTruncatedDistribution Uniform Weibull WishartCholesky ZeroSumNormal
    """.split()  # noqa: SIM905
)
# These only repeat, regroup or select the entries of the distribution that they hold.
_ARRANGEMENTS = frozenset(
    {"BatchBroadcast", "ExpandedDistribution", "Independent", "PartialObserved", "Sample"}
)
_LIBRARIES = {"numpyro", "pymc", "pytensor", "tensorflow_probability"}


def family(part: object) -> str | None:
    """The name of a library's own distribution, or None for a class that the user made."""
    kind = type(part)
    module = kind.__module__
    if module.partition(".")[0] not in _LIBRARIES:
        return None
    if getattr(sys.modules.get(module), kind.__name__, None) is not kind:  # made at run time
        return None
    return kind.__name__.strip("_").removesuffix("RV").replace("InvGamma", "InverseGamma")


def are_swept(parts: Iterable[object]) -> bool:
    return all(family(part) in SWEPT or is_arrangement(part) for part in parts)


def is_arrangement(part: object) -> bool:
    return family(part) in _ARRANGEMENTS
