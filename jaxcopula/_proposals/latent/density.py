"""A few shared parameters, and any number of latent variables whose shapes depend on them.

Each latent variable's location, scale and skewness is a polynomial in the shared parameters. In a
small cluster its location and scale also depend on the members before it. Zero weights give the
identity, and near it all weights are orthonormal in Fisher's metric, given orthonormal features.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcopula._proposals.latent.bends import CENTRES, Bends
from jaxcopula._runtime.staging import pytree_dataclass, static_field

# The first few shared parameters govern the rest: they alone enter by squares and cubes.
NUM_GOVERNORS = 6
_REACH = 6.0  # in standard deviations: powers stop growing there
_ROOT_HALF = math.sqrt(0.5)
_NUM_LINK_TERMS = 5


class Weights(NamedTuple):
    """The last axis of each runs over coordinates, and the one before over features."""

    shared_mean: Array
    shared_matrix: Array  # upper triangular, with logs on its diagonal
    shared_bends: Array
    mean: Array
    log_scale: Array
    bends: Array
    links: dict[tuple[int, int], Array]  # from one place in a cluster to a later one


def features(shared: Array) -> tuple[Array, Array]:
    """Hermite polynomials of whitened shared parameters: all of them, and the leading few."""
    governors = jnp.clip(shared[:, :NUM_GOVERNORS], -_REACH, _REACH)
    count = governors.shape[1]
    products = [governors[:, i, None] * governors[:, i + 1 :] for i in range(count)]
    ones = jnp.ones_like(shared[:, :1])
    every = jnp.concatenate([ones, shared, *_hermite(governors)[1:], *products], axis=1)
    return every, every[:, : 1 + count]


def _hermite(x: Array) -> list[Array]:
    return [x, (x * x - 1) * _ROOT_HALF, x * (x * x - 3) / math.sqrt(6)]


@pytree_dataclass
class Conditional:
    """Coordinates run: shared ones, every cluster's first member, every second member, and so on.

    Larger clusters come first, so the clusters that have a later member are the leading ones.
    """

    weights: Weights
    sizes: tuple[int, ...] = static_field()  # how many clusters have a member at each place

    @classmethod
    def with_mean(cls, mean: Array, num_shared: int, sizes: tuple[int, ...]) -> "Conditional":
        """A shift alone, by these coefficients of the features."""

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, mean.dtype)

        num_leading = 1 + min(num_shared, NUM_GOVERNORS)
        links = {
            (earlier, later): zeros(_NUM_LINK_TERMS, num_leading, sizes[later])
            for earlier, later in itertools.combinations(range(len(sizes)), 2)
        }
        weights = Weights(
            shared_mean=zeros(1, num_shared),
            shared_matrix=zeros(num_shared, num_shared),
            shared_bends=zeros(len(CENTRES), num_shared),
            mean=mean,
            log_scale=zeros(*mean.shape),
            bends=zeros(len(CENTRES), num_leading, sum(sizes)),
            links=links,
        )
        return cls(weights, sizes)

    def colour(self, white: Array) -> tuple[Array, Array]:
        weights = self.weights
        shared, latent = jnp.split(white, [len(weights.shared_matrix)], axis=1)
        shared, shared_slopes = Bends.of(list(weights.shared_bends)).colour(shared)
        shared = weights.shared_mean + shared @ self._matrix()
        every, leading = features(shared)
        latent, log_slopes = self._bends(leading).colour(latent)
        log_scales = every @ weights.log_scale * _ROOT_HALF
        places = self._places(latent)
        linked = [self._links(leading, places, later) for later in range(len(places))]
        shifts, stretches = (jnp.concatenate(parts, axis=1) for parts in zip(*linked, strict=True))
        log_scales += stretches
        latent = every @ weights.mean + jnp.exp(log_scales) * (latent + shifts)
        return self._join(shared, latent, shared_slopes, log_slopes + log_scales)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        weights = self.weights
        shared, latent = jnp.split(points, [len(weights.shared_matrix)], axis=1)
        every, leading = features(shared)
        log_scales = self._places(every @ weights.log_scale * _ROOT_HALF)
        places = self._places(latent - every @ weights.mean)
        for later in range(len(places)):
            shift, stretch = self._links(leading, places, later)
            log_scales[later] += stretch
            places[later] = places[later] * jnp.exp(-log_scales[later]) - shift
        latent, log_slopes = self._bends(leading).whiten(jnp.concatenate(places, axis=1))
        inverse = solve_triangular(self._matrix(), jnp.eye(shared.shape[1], dtype=shared.dtype))
        shared = (shared - weights.shared_mean) @ inverse
        shared, shared_slopes = Bends.of(list(weights.shared_bends)).whiten(shared)
        log_slopes += jnp.concatenate(log_scales, axis=1)
        return self._join(shared, latent, shared_slopes, log_slopes)

    def _matrix(self) -> Array:
        raw = self.weights.shared_matrix
        return jnp.triu(raw, 1) + jnp.diag(jnp.exp(jnp.diagonal(raw) * _ROOT_HALF))

    def _bends(self, leading: Array) -> Bends:
        return Bends.of([leading @ weights for weights in self.weights.bends])

    def _places(self, latent: Array) -> list[Array]:
        return jnp.split(latent, np.cumsum(self.sizes)[:-1], axis=1)

    def _links(self, leading: Array, places: list[Array], later: int) -> tuple[Array, Array]:
        """The shift and the log scale that earlier members give to the one at this place."""
        shift = stretch = jnp.zeros_like(places[later])
        for earlier in range(later):
            powers = _hermite(jnp.clip(places[earlier][:, : self.sizes[later]], -_REACH, _REACH))
            terms: Any = [leading @ weights for weights in self.weights.links[earlier, later]]
            shift += terms[0] * powers[0] + terms[1] * powers[1] + terms[2] * powers[2]
            stretch += (terms[3] * powers[0] + terms[4] * powers[1]) * _ROOT_HALF
        return shift, stretch

    def _join(
        self, shared: Array, latent: Array, shared_slopes: Array, latent_slopes: Array
    ) -> tuple[Array, Array]:
        volume = jnp.trace(self.weights.shared_matrix) * _ROOT_HALF
        total = jnp.sum(shared_slopes, axis=1) + jnp.sum(latent_slopes, axis=1) + volume
        return jnp.concatenate([shared, latent], axis=1), total
