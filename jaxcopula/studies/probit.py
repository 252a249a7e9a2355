"""The random-effects probit models of the paper's section 7, on simulated data.

The paper's survey is not public. `simulate` follows its design, in which 79 women each answer 32
scenarios, so the printed figures cannot be matched. Woman i says yes to scenario j if

    utility[i, j] = x[j] beta + mu[i] + exp(w[j] delta / 2) * standard normal

is positive. The priors are the paper's: mu[i] ~ N(0, mu_variance), delta ~ N(0, delta_variance I),
both variances inverse gamma, and beta | delta ~ N(0, n (X' D^-2 X)^-1), where D holds the noise's
scales. The homoscedastic model has no delta.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from jaxcopula._estimators.chib.blocks import (
    Block,
    CopulaBlock,
    GibbsBlock,
    LatentBlock,
    MetropolisBlock,
)
from jaxcopula._estimators.chib.sampler import State
from jaxcopula._model.effects.quadrature import integrate_out
from jaxcopula.studies._augmentation import Conditional, log_probit, sample_utilities

__all__ = ["COVARIATES", "Model", "blocks", "bounds", "log_density", "simulate", "start"]

COVARIATES = ("knowgp", "sexgp", "testdue", "drrec", "papcost")
_NUM_WOMEN = 79
# What the data are simulated from. These values are ours: the paper prints no estimates.
_BETA = (-0.8, 0.3, -0.6, 1.1, 0.5, -0.02)
_DELTA = (0.1, 0.5, -0.5, 0.2, 0.01)
_MU_SCALE = 1.0
_PRIOR_SHAPE, _PRIOR_SCALE = 1 + 1e-10, 1 + 1e-5


class Model(NamedTuple):
    """One model of the answers. It is the `args` of the density and of the blocks."""

    answers: Array  # (woman, scenario)
    design: Array  # x: (scenario, 6), the intercept and then COVARIATES
    noise_design: Array | None  # w: (scenario, 5), or None in the homoscedastic model


def simulate(*, heteroscedastic: bool = True, seed: int = 0) -> Model:
    """One of the two models. For a seed, both have the same heteroscedastic, simulated answers.

    The scenarios are a half fraction of four yes-or-no factors and a cost of 0 to 30 dollars.
    """
    levels = itertools.product(*[range(2)] * 4, range(4))
    scenarios = np.array([row for row in levels if sum(row) % 2 == 0]) * [1, 1, 1, 1, 10.0]
    design = np.column_stack([np.ones(len(scenarios)), scenarios])
    random = np.random.RandomState(seed)  # its stream never changes
    effects = _MU_SCALE * random.standard_normal((_NUM_WOMEN, 1))
    noise = np.exp(scenarios @ _DELTA / 2) * random.standard_normal((_NUM_WOMEN, len(scenarios)))
    answers = design @ _BETA + effects + noise > 0
    noise_design = jnp.asarray(scenarios) if heteroscedastic else None
    return Model(jnp.asarray(answers), jnp.asarray(design), noise_design)


def log_density(model: Model) -> Callable[..., Array]:
    """The log density of the parameters, with each woman's effect integrated out by quadrature."""
    return integrate_out(_log_prior, _log_effect_prior, _log_likelihood, model.answers)


def bounds(model: Model) -> dict[str, tuple[float, None]]:
    """The variances are positive."""
    return dict.fromkeys(_variance_names(model), (0, None))


def start(model: Model) -> State:
    """A starting position for `blocks`."""
    shapes = {"utilities": model.answers.shape, "mu": model.answers.shape[:1]}
    shapes["beta"] = model.design.shape[1:]
    if model.noise_design is not None:
        shapes["delta"] = model.noise_design.shape[1:]
    dtype = model.design.dtype
    variances = dict.fromkeys(_variance_names(model), np.ones((), dtype))
    return {name: np.zeros(shape, dtype) for name, shape in shapes.items()} | variances


def blocks(model: Model, *, hybrid: bool = False) -> list[Block]:
    """The paper's data-augmentation sampler. With `hybrid`, delta and beta go to a copula."""
    regression: list[GibbsBlock | MetropolisBlock] = [
        GibbsBlock("beta", _sample_beta, _log_beta_conditional)
    ]
    if model.noise_design is not None:
        delta = MetropolisBlock("delta", _log_delta_target, _propose_delta, _log_delta_proposal)
        regression.insert(0, delta)
    return [
        LatentBlock("utilities", _sample_utilities),
        *([CopulaBlock(regression)] if hybrid else regression),
        LatentBlock("mu", _sample_mu),  # with beta, one joint draw
        GibbsBlock(_variance_names(model), _sample_variances, _log_variances_conditional),
    ]


def _variance_names(model: Model) -> tuple[str, ...]:
    return ("mu_variance",) if model.noise_design is None else ("mu_variance", "delta_variance")


def _variances(state: State, model: Model) -> Array:
    return jnp.stack([state[name] for name in _variance_names(model)])


def _noise_precisions(state: State, model: Model) -> Array:
    if model.noise_design is None:
        return jnp.ones_like(model.design[:, 0])
    return jnp.exp(-model.noise_design @ state["delta"])


def _beta_prior_precision(state: State, model: Model) -> Array:
    return (model.design.T * _noise_precisions(state, model)) @ model.design / len(model.design)


def _log_inverse_gamma(values: Array, shapes: Array | float, scales: Array | float) -> Array:
    terms = shapes * jnp.log(scales / values) - scales / values - jnp.log(values)
    return jnp.sum(terms - gammaln(shapes))


def _log_prior(state: State, model: Model) -> Array:
    factor = jnp.linalg.cholesky(_beta_prior_precision(state, model))
    total = Conditional(jnp.zeros_like(state["beta"]), factor).log_prob(state["beta"])
    if model.noise_design is not None:
        total += jnp.sum(norm.logpdf(state["delta"], 0, jnp.sqrt(state["delta_variance"])))
    return total + _log_inverse_gamma(_variances(state, model), _PRIOR_SHAPE, _PRIOR_SCALE)


def _log_effect_prior(state: State, mu: Array, model: Model) -> Array:
    return norm.logpdf(mu, 0, jnp.sqrt(state["mu_variance"]))


def _log_likelihood(state: State, mu: Array, answers: Array, model: Model) -> Array:
    scores = (model.design @ state["beta"] + mu) * jnp.sqrt(_noise_precisions(state, model))
    return jnp.sum(log_probit(answers, scores))


def _means(state: State, model: Model) -> Array:
    return model.design @ state["beta"] + state["mu"][:, None]


def _sample_utilities(key: Array, state: State, model: Model) -> Array:
    scales = jax.lax.rsqrt(_noise_precisions(state, model))
    return sample_utilities(key, model.answers, _means(state, model), scales)


def _beta_conditional(state: State, model: Model) -> Conditional:
    """Given the utilities, with mu integrated out."""
    precisions = _noise_precisions(state, model)
    pooled = precisions @ model.design / (1 / state["mu_variance"] + jnp.sum(precisions))
    weighted = (model.design - pooled).T * precisions
    precision = len(model.answers) * weighted @ model.design + _beta_prior_precision(state, model)
    return Conditional.solve(precision, weighted @ jnp.sum(state["utilities"], axis=0))


def _sample_beta(key: Array, state: State, model: Model) -> Array:
    return _beta_conditional(state, model).sample(key)


def _log_beta_conditional(state: State, model: Model) -> Array:
    return _beta_conditional(state, model).log_prob(state["beta"])


def _sample_mu(key: Array, state: State, model: Model) -> Array:
    precisions = _noise_precisions(state, model)
    variance = 1 / (1 / state["mu_variance"] + jnp.sum(precisions))
    means = variance * ((state["utilities"] - model.design @ state["beta"]) @ precisions)
    return means + jnp.sqrt(variance) * jax.random.normal(key, means.shape, means.dtype)


def _squared_residuals(state: State, model: Model) -> Array:
    return jnp.sum((state["utilities"] - _means(state, model)) ** 2, axis=0)


def _log_delta_target(state: State, model: Model) -> Array:
    precisions = _noise_precisions(state, model)
    terms = len(model.answers) * jnp.log(precisions) - precisions * _squared_residuals(state, model)
    return jnp.sum(terms) / 2 + _log_prior(state, model)


def _delta_proposal(state: State, model: Model) -> Conditional:
    """A normal about one step of Fisher scoring, which is close to the conditional itself."""
    covariates, delta, count = model.noise_design, state["delta"], len(model.answers)
    assert covariates is not None
    information = count / 2 * covariates.T @ covariates
    excess = _noise_precisions(state, model) * _squared_residuals(state, model) - count
    prior = jnp.eye(len(delta), dtype=delta.dtype) / state["delta_variance"]
    return Conditional.solve(information + prior, information @ delta + excess @ covariates / 2)


def _propose_delta(key: Array, state: State, model: Model) -> Array:
    return _delta_proposal(state, model).sample(key)


def _log_delta_proposal(delta: Array, state: State, model: Model) -> Array:
    return _delta_proposal(state, model).log_prob(delta)


def _variances_conditional(state: State, model: Model) -> tuple[Array, Array]:
    """The shapes and scales of the variances' independent inverse gammas."""
    groups = [state[name.removesuffix("_variance")] for name in _variance_names(model)]
    counts = jnp.array([len(group) for group in groups], model.design.dtype)
    squares = jnp.stack([jnp.sum(group**2) for group in groups])
    return _PRIOR_SHAPE + counts / 2, _PRIOR_SCALE + squares / 2


def _sample_variances(key: Array, state: State, model: Model) -> Array | tuple[Array, ...]:
    shapes, scales = _variances_conditional(state, model)
    variances = scales / jax.random.gamma(key, shapes, dtype=shapes.dtype)
    return tuple(variances) if len(variances) > 1 else variances[0]


def _log_variances_conditional(state: State, model: Model) -> Array:
    return _log_inverse_gamma(_variances(state, model), *_variances_conditional(state, model))
