"""Survival of 244 newborn turtles from 31 clutches: a probit model with a clutch effect.

    P(survived) = Phi(coefficients[0] + coefficients[1] * weight + effect of the clutch)

The coefficients are normal with variance 10. The effects are normal, and their variance has the
prior density 1 / (1 + variance)^2. The log evidence is -156.7197.
"""

import csv
import math
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxcopula._estimators.chib.blocks import Block, GibbsBlock, LatentBlock, MetropolisBlock
from jaxcopula._estimators.chib.sampler import State
from jaxcopula._model.effects.quadrature import integrate_out
from jaxcopula.studies._augmentation import Conditional, log_probit, sample_utilities

__all__ = ["BLOCKS", "BOUNDS", "Turtles", "load", "log_density", "start"]

BOUNDS = {"variance": (0, None)}
_NUM_CLUTCHES = 31
_PRIOR_VARIANCE = 10


class Turtles(NamedTuple):
    """One entry for each turtle."""

    survived: Array
    weight: Array  # at birth
    clutch: Array  # from 0


def load() -> Turtles:
    """The data of Janzen, Tucker and Paukstis (2000)."""
    path = resources.files("jaxcopula.studies").joinpath("data", "turtles.csv")
    _, *rows = csv.reader(path.read_text("utf-8").splitlines())
    survived, weight, clutch = np.array(rows, float).T
    return Turtles(*map(jnp.asarray, (survived == 1, weight, clutch.astype(np.int32) - 1)))


def log_density(turtles: Turtles) -> Callable[..., Array]:
    """The log density of `coefficients` and `variance`, with the effects integrated out.

    It accepts and ignores `args`, so that it can share them with `BLOCKS`.
    """
    densities = (_log_prior, _log_effect_prior, _log_likelihood)
    return integrate_out(*densities, turtles, turtles.clutch, num_clusters=_NUM_CLUTCHES)


def start(turtles: Turtles) -> State:
    """A starting position for `BLOCKS`, which take `args=(turtles,)`."""
    shapes = {"coefficients": 2, "effects": _NUM_CLUTCHES, "utilities": len(turtles.weight)}
    state = {name: np.zeros(size, turtles.weight.dtype) for name, size in shapes.items()}
    return state | {"variance": np.ones((), turtles.weight.dtype)}


def _log_prior(position: State, *_: Any) -> Array:
    coefficients = norm.logpdf(position["coefficients"], 0, math.sqrt(_PRIOR_VARIANCE))
    return jnp.sum(coefficients) - 2 * jnp.log1p(position["variance"])


def _log_effect_prior(position: State, effect: Array, *_: Any) -> Array:
    return norm.logpdf(effect, 0, jnp.sqrt(position["variance"]))


def _log_likelihood(position: State, effect: Array, turtle: Turtles, *_: Any) -> Array:
    return log_probit(turtle.survived, _predictor(position, turtle) + effect)


def _predictor(position: State, turtles: Turtles) -> Array:
    return position["coefficients"][0] + position["coefficients"][1] * turtles.weight


def _clutch_sums(values: Array, turtles: Turtles) -> Array:
    return jax.ops.segment_sum(values, turtles.clutch, _NUM_CLUTCHES)


def _effect_variances(state: State, turtles: Turtles) -> Array:
    """The variance of each effect, given the utilities and the parameters."""
    return 1 / (1 / state["variance"] + _clutch_sums(jnp.ones_like(turtles.weight), turtles))


def _residual_sums(state: State, turtles: Turtles) -> Array:
    return _clutch_sums(state["utilities"] - _predictor(state, turtles), turtles)


def _sample_utilities(key: Array, state: State, turtles: Turtles) -> Array:
    means = _predictor(state, turtles) + state["effects"][turtles.clutch]
    return sample_utilities(key, turtles.survived, means, 1.0)


def _coefficients(state: State, turtles: Turtles) -> Conditional:
    design = jnp.stack([jnp.ones_like(turtles.weight), turtles.weight], axis=1)
    pooled = _effect_variances(state, turtles)[:, None] * _clutch_sums(design, turtles)
    weighted = design - pooled[turtles.clutch]
    prior = jnp.eye(2, dtype=design.dtype) / _PRIOR_VARIANCE
    return Conditional.solve(weighted.T @ design + prior, weighted.T @ state["utilities"])


def _log_variance_target(state: State, turtles: Turtles) -> Array:
    variances = _effect_variances(state, turtles)
    terms = variances * _residual_sums(state, turtles) ** 2 + jnp.log(variances / state["variance"])
    return jnp.sum(terms) / 2 + _log_prior(state)


def _sample_effects(key: Array, state: State, turtles: Turtles) -> Array:
    variances = _effect_variances(state, turtles)
    noise = jax.random.normal(key, variances.shape, variances.dtype)
    return variances * _residual_sums(state, turtles) + jnp.sqrt(variances) * noise


# The coefficients and the variance are updated with the effects integrated out, which mixes well.
BLOCKS: tuple[Block, ...] = (
    LatentBlock("utilities", _sample_utilities),
    GibbsBlock(
        "coefficients",
        lambda key, state, turtles: _coefficients(state, turtles).sample(key),
        lambda state, turtles: _coefficients(state, turtles).log_prob(state["coefficients"]),
    ),
    MetropolisBlock("variance", _log_variance_target),
    LatentBlock("effects", _sample_effects),
)
