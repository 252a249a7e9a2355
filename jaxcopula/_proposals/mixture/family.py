"""Fitting a mixture of normals to points, by EM."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit, scored
from jaxcopula._proposals.mixture.density import Mixture
from jaxcopula._runtime.batching import map_factorisations
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.probe import Sample

_NUM_ITERATIONS = 6
_LEAST_COUNT = 0.05  # of points: no component that is in use dies


class MixtureFamily(NamedTuple):
    """The quickest family to fit, for when a few hundredths are precise enough."""

    num_components: int

    @property
    def description(self) -> str:
        return f"A mixture of up to {self.num_components} normals was fitted."

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        # Any centres will do to start from, so the fit needs no key.
        return scored(fit_mixture(jax.random.key(0), draws.training, self.num_components), draws)


def from_moments(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    """A component whose covariance has no factor becomes a spare."""
    identity = jnp.eye(means.shape[1], dtype=means.dtype)

    def factors(covariance: Array) -> tuple[Array, Array]:
        lower = jnp.linalg.cholesky(covariance)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T, lower.T

    whitenings, colourings = map_factorisations(factors, covariances)
    usable = jnp.all(jnp.isfinite(whitenings), axis=(1, 2)) & jnp.all(jnp.isfinite(means), axis=1)
    whitenings, colourings = (
        jnp.where(usable[:, None, None], x, identity) for x in (whitenings, colourings)
    )
    return Mixture(
        jax.nn.log_softmax(jnp.where(usable, log_weights, -jnp.inf)),
        jnp.where(usable[:, None], means, 0),
        whitenings,
        colourings,
        jnp.sum(jnp.log(jnp.diagonal(colourings, axis1=1, axis2=2)), axis=1),
    )


@lightly_compiled
def refit(mixture: Mixture, points: Array) -> Mixture:
    """Each component counts as a few points itself, so one that has none keeps its shape."""
    worth = mixture.means.shape[1] + 2
    anchors = mixture.colourings.swapaxes(1, 2) @ mixture.colourings

    def iteration(_: int, current: Mixture) -> Mixture:
        scores = current.log_weights[:, None] + current.component_log_probs(points)
        shares = jnp.nan_to_num(jax.nn.softmax(scores, axis=0))
        counts = jnp.sum(shares, axis=1)
        offsets = shares @ (points - points[0]) + (mixture.means - points[0])
        means = points[0] + offsets / (counts[:, None] + 1)
        covariances = (_scatter(shares, points, means) + worth * anchors) / _each(counts + worth)
        in_use = jnp.isfinite(mixture.log_weights)
        return from_moments(jnp.log(in_use * (counts + _LEAST_COUNT)), means, covariances)

    return jax.lax.fori_loop(0, _NUM_ITERATIONS, iteration, mixture)


@lightly_compiled(static_argnames="count")
def fit_mixture(key: Array, sample: Sample, count: int) -> Mixture:
    return refit(_clustered(key, sample, count), sample.points)


def _clustered(key: Array, sample: Sample, count: int) -> Mixture:
    """A first mixture, from the centres of k-means++."""
    points, scales = sample.points, _peak_widths(sample.gradients)
    noise = jax.random.gumbel(key, (count * len(points),), points.dtype).reshape(count, -1)

    def add_centre(nearest: Array, noise: Array) -> tuple[Array, Array]:
        centre = points[jnp.argmax(jnp.log(nearest) + noise)]
        squares = jnp.sum(((points - centre) / scales) ** 2, axis=1)
        return jnp.minimum(nearest, squares), squares

    _, squares = jax.lax.scan(add_centre, jnp.full_like(points[:, 0], 1e30), noise)
    shares = jax.nn.one_hot(jnp.argmin(squares, axis=0), count, axis=0, dtype=points.dtype)
    counts = jnp.sum(shares, axis=1)
    means = shares @ points / counts[:, None]
    # The gradients give a cluster of few points a width in every direction.
    narrowest = jnp.diag(scales**2) * (points.shape[1] + 2)
    covariances = (_scatter(shares, points, means) + narrowest) / _each(counts + 1)
    return from_moments(jnp.log(counts), means, covariances)


def _peak_widths(gradients: Any) -> Any:
    """Conditional deviations, were the posterior normal. Other modes do not inflate them."""
    sizes = jnp.mean(jnp.sqrt(jnp.abs(gradients)), axis=0, where=jnp.isfinite(gradients)) ** 2
    return jnp.where(sizes > 0, 0.675 / sizes, 1)


@lightly_compiled
def joined(first: Mixture, second: Mixture) -> Mixture:
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)
    return with_weights(both, both.log_weights)


def with_weights(mixture: Mixture, log_weights: Array) -> Mixture:
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    return dataclasses.replace(mixture, log_weights=jax.nn.log_softmax(log_weights))


def _scatter(shares: Array, points: Array, means: Array) -> Array:
    offsets = points - means[:, None]
    return (shares[:, :, None] * offsets).swapaxes(1, 2) @ offsets


def _each(values: Array) -> Array:
    return values[:, None, None]
