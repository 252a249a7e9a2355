"""A linear step that makes latent variables uncorrelated, where their Hessian is dense.

It comes from the Hessian, averaged over draws. The draws' own covariance would be mostly noise.
It works on standardised coordinates in a new order, in which the shared parameters come first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.linear import Dense, Reflections
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.probe import Probe, Sample

_MAX_DENSE_DIMENSION = 1280
_MAX_DENSE_DRAWS = 16
_STIFF_RANK, _LOOSE_RANK = 384, 16


class Latents(NamedTuple):
    indices: np.ndarray  # of the latent variables among all parameters, in their new order
    scales: Array  # by which they are standardised
    start: int  # the number of shared parameters
    governors: Array  # (draw, few): the first of those, whitened


class Rotation(NamedTuple):
    """Onto all of the Hessian's eigenvectors if they are few, and otherwise onto the extreme ones.

    That suits a model which is not centred, whose Hessian is the identity plus what the data say
    about a limited number of directions.
    """

    max_gradients: int

    def fit(self, probe: Probe, draws: Sample, latents: Latents) -> Dense | Reflections:
        size, dtype = len(latents.indices), draws.points.dtype
        indices, scales = latents.indices, latents.scales

        def products(directions: Array, count: int) -> Array:
            moves, lengths = _moves(directions, draws.gradients[:256], indices, scales)
            return _rescaled(probe.mean_changes(draws, moves, count), indices, scales, lengths)

        if size <= _MAX_DENSE_DIMENSION:
            count = int(np.clip(self.max_gradients // size, 1, _MAX_DENSE_DRAWS))
            return _onto_all(products(jnp.eye(size, dtype=dtype), count), latents.start)
        count = int(np.clip(self.max_gradients // (3 * _STIFF_RANK), 1, 4))
        stiff, loose = _leanings(draws, indices, scales)
        for _ in range(2):
            stiff = products(_orthonormal(stiff), count)
        basis = _orthonormal(jnp.concatenate([stiff, loose]))
        return _onto_extremes(basis, products(basis, count), latents.start)


@lightly_compiled
def _moves(
    directions: Array, gradients: Array, indices: Array, scales: Array
) -> tuple[Array, Array]:
    slopes = gradients[:, indices] * scales
    lengths = jnp.fmin(1, 0.25 / jnp.std(slopes @ directions.T, axis=0) + 1e-30)[:, None]
    moves = jnp.zeros((len(directions), gradients.shape[1]), gradients.dtype)
    return moves.at[:, indices].set(lengths * directions * scales), lengths


@lightly_compiled
def _rescaled(changes: Array, indices: Array, scales: Array, lengths: Array) -> Array:
    return changes[:, indices] * scales / lengths


@lightly_compiled
def _orthonormal(rows: Array) -> Array:
    return jnp.linalg.qr(rows.T)[0].T


@lightly_compiled
def _leanings(draws: Sample, indices: Array, scales: Array) -> tuple[Array, Array]:
    """Gradients lean toward the stiff directions already, and draws toward the loose ones."""
    slopes, standard = draws.gradients[:, indices] * scales, draws.points[:, indices] / scales
    noise = np.random.default_rng(0).normal(size=(min(_STIFF_RANK, len(slopes)), len(slopes)))
    standard = standard - standard.mean(axis=0)
    loose = standard[:_LOOSE_RANK]
    for _ in range(4):
        loose = _orthonormal(loose @ standard.T @ standard)
    return noise.astype(slopes.dtype) @ slopes, loose


@lightly_compiled(static_argnames="start")
def _onto_all(hessian: Array, start: int) -> Dense:
    vectors = jnp.linalg.eigh(hessian + hessian.T)[1]
    return Dense(vectors.T, vectors, jnp.zeros((), vectors.dtype), start)


@lightly_compiled(static_argnames="start")
def _onto_extremes(basis: Array, products: Array, start: int) -> Reflections:
    projected = products @ basis.T
    modes = basis.T @ jnp.linalg.eigh(projected + projected.T)[1]
    # Householder's vectors V and factors t give the product I - V T V' (Puglisi, 1992).
    packed, factors = jnp.linalg.qr(modes, mode="raw")
    vectors = jnp.tril(packed.T, -1) + jnp.eye(len(modes), len(basis), dtype=modes.dtype)
    triangle = jnp.linalg.inv(jnp.triu(vectors.T @ vectors, 1) + jnp.diag(1 / factors))
    return Reflections(jnp.pad(vectors, ((start, 0), (0, 0))), triangle)
