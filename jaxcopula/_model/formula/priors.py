"""The default priors of a formula's coefficients, which every family of responses shares.

The coefficients of a block are N(0, g s^2 P^-1), and g is InverseGamma(1/2, r^2 / 2). Each factor,
interaction of factors and random term is a block, and all the numeric terms together are one.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxcopula._model.build import from_logdensity
from jaxcopula._model.formula.design import Term
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import Prior, users_prior
from jaxcopula._runtime.eager import at_once

Numbers: TypeAlias = Array | np.ndarray

_MOST_UNROLLED, _MOST_WITHOUT_LAPACK = 3, 24


class Blocks(NamedTuple):
    """The priors of some terms' columns, in order. The numeric terms must be the first."""

    precision: Numbers  # (column, column): P
    term_of_column: np.ndarray  # a place among all the terms of the formula
    block_of_column: np.ndarray
    members: np.ndarray  # (block, term), for all the blocks and terms of the formula
    scales: np.ndarray  # (block,): r

    @classmethod
    def of(
        cls,
        chosen: Sequence[Term],
        terms: Sequence[Term],
        weights: np.ndarray,
        scales: Mapping[str, float],
    ) -> "Blocks":
        blocks, names = block_scales(terms, scales), [term.name for term in terms]
        members = np.array([[block_of(x) == name for x in terms] for name in blocks], bool)
        members = members.reshape(len(blocks), len(terms))
        numbers = [term.coding.values for term in chosen if term.kind == "numeric"]
        values = np.hstack([np.zeros((len(weights), 0)), *numbers])
        precision = linalg.block_diag(
            values.T * weights @ values / weights.sum(),
            *(np.kron(np.eye(x.shape[0]), x.coding.precision) for x in chosen[len(numbers) :]),
        )
        places = np.array([names.index(x.name) for x in chosen for _ in range(x.size)], int)
        owners = (np.arange(len(blocks)) @ members)[places]
        return cls(precision, places, owners, members, np.array(list(blocks.values()), float))


class Template:
    """Sub-models share one sampler of the prior, which then stays out of their compiled program."""

    def __init__(self, start: object, sampler: Callable[[Array], object]) -> None:
        self._start, self._sampler = start, sampler
        self._prior: Prior | None = None

    def of(self, log_density: Callable[..., Array], args: tuple[object, ...]) -> Posterior:
        posterior = from_logdensity(log_density, self._start, args)
        if self._prior is None:
            with at_once():
                dtype = posterior.start.dtype
                self._prior = users_prior(self._sampler, None, posterior.coordinates, dtype)
        return dataclasses.replace(posterior, prior=self._prior)


def block_of(term: Term) -> str:
    return "numeric terms" if term.kind == "numeric" else term.name


def block_scales(terms: Sequence[Term], scales: Mapping[str, float]) -> dict[str, float]:
    return {block_of(term): scales[term.kind] for term in terms}


def numbers_first(terms: Sequence[Term]) -> list[Term]:
    return sorted(terms, key=lambda term: term.kind != "numeric")


def log_prior_of_g(log_g: Array, scales: Numbers, is_used: Numbers) -> Array:
    """An unused g may have any prior that integrates to 1, and a normal is the easiest."""
    ratio = log_g - 2 * jnp.log(scales)
    terms = jnp.where(is_used, ratio + jnp.exp(-jnp.where(is_used, ratio, 0)), (ratio - 1) ** 2)
    return -jnp.sum(terms + math.log(math.tau)) / 2


def sample_log_g(key: Array, scales: np.ndarray) -> Array:
    return 2 * jnp.log(scales / jnp.abs(jax.random.normal(key, scales.shape)))


def only(matrix: Numbers, is_kept: Numbers) -> Array:
    """Put the rows and columns of the identity in place of those that are not kept."""
    return jnp.where(is_kept[:, None] & is_kept, matrix, jnp.eye(len(is_kept)))


def eliminate(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the logs of the first pivots of a positive definite matrix, and what is left of it."""
    if count > _MOST_WITHOUT_LAPACK:
        root = jnp.linalg.cholesky(matrix[:count, :count])
        solved = jax.scipy.linalg.solve_triangular(root, matrix[:count, count:], lower=True)
        return 2 * jnp.log(jnp.diagonal(root)), matrix[count:, count:] - solved.T @ solved
    if not count:
        return jnp.zeros(0), matrix

    def step(rest: Array, index: Array) -> tuple[Array, Array]:
        row = rest[index]
        return rest - jnp.outer(row / row[index], row), row[index]

    rest, pivots = jax.lax.scan(step, matrix, jnp.arange(count), unroll=count <= _MOST_UNROLLED)
    return jnp.log(pivots), rest[count:, count:]


def effects_by_label(terms: Sequence[Term], coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """Turn (draw, column) coefficients of these terms into the effect of each slope and level."""
    effects: dict[str, np.ndarray] = {}
    parts = np.split(coefficients, np.cumsum([term.size for term in terms], dtype=int), axis=1)
    for term, part in zip(terms, parts, strict=False):
        if term.kind != "random":
            effects |= zip(term.coding.labels, term.coding.expansion @ part.T, strict=True)
    return effects


def in_order_of(terms: Sequence[Term], effects: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Arrange effects as the formula has them. A random term has its deviation, as `sd(1|g)`."""
    labels = ([f"sd{x.name}"] if x.kind == "random" else x.coding.labels for x in terms)
    return {label: effects[label] for each in labels for label in each}
