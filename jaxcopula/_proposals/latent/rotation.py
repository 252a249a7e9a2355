"""A linear step that makes latent variables uncorrelated, where their Hessian is dense.

It comes from the Hessian, averaged over draws. The draws' own covariance would be mostly noise.
It works on standardised coordinates in a new order, in which the shared parameters come first.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcopula._proposals.linear import Dense, Reflections
from jaxcopula._runtime import loops
from jaxcopula._structure.probe import Probe, Sample

_MAX_DENSE_DIMENSION = 1280
_MAX_DENSE_DRAWS = 16
_STIFF_RANK, _LOOSE_RANK = 384, 16


class Latents(NamedTuple):
    indices: np.ndarray  # of the latent variables among all parameters, in their new order
    scales: Any  # by which they are standardised
    start: int  # the number of shared parameters
    governors: Any  # (draw, few): the first of those, whitened


class Rotation(NamedTuple):
    """Onto all of the Hessian's eigenvectors if they are few, and otherwise onto the extreme ones.

    That suits a model which is not centred, whose Hessian is the identity plus what the data say
    about a limited number of directions.
    """

    max_gradients: int

    def fit(self, probe: Probe, draws: Sample, latents: Latents) -> Dense | Reflections:
        return _rotation(probe, draws, latents, self.max_gradients)


def _rotation(
    probe: Probe, draws: Sample, latents: Latents, max_gradients: int
) -> Dense | Reflections:
    xp, size, dtype = loops.arrays_for(draws), len(latents.indices), draws.points.dtype
    slopes = draws.gradients[:, latents.indices] * latents.scales
    places = np.zeros(draws.points.shape[1], int)
    places[latents.indices] = 1 + np.arange(size)

    def products(directions: Any, count: int) -> Any:
        lengths = xp.fmin(1, 0.25 / xp.std(slopes[:256] @ directions.T, axis=0) + 1e-30)[:, None]
        moves = xp.pad(lengths * directions * latents.scales, ((0, 0), (1, 0)))[:, places]
        return (
            probe.mean_changes(draws, moves, count)[:, latents.indices] * latents.scales / lengths
        )

    def orthonormal(rows: Any) -> Any:
        return xp.linalg.qr(rows.T)[0].T

    if size <= _MAX_DENSE_DIMENSION:
        count = int(np.clip(max_gradients // size, 1, _MAX_DENSE_DRAWS))
        hessian = products(xp.eye(size, dtype=dtype), count)
        vectors = xp.linalg.eigh(hessian + hessian.T)[1]
        return Dense(vectors.T, vectors, xp.zeros((), dtype), latents.start)
    # Gradients lean toward the stiff directions already, and draws toward the loose ones.
    rng, count = np.random.default_rng(0), int(np.clip(max_gradients // (3 * _STIFF_RANK), 1, 4))
    stiff = rng.normal(size=(min(_STIFF_RANK, len(slopes)), len(slopes))).astype(dtype) @ slopes
    for _ in range(2):
        stiff = products(orthonormal(stiff), count)
    standard = draws.points[:, latents.indices] / latents.scales
    standard = standard - standard.mean(axis=0)
    loose = standard[:_LOOSE_RANK]
    for _ in range(4):
        loose = orthonormal(loose @ standard.T @ standard)
    basis = orthonormal(xp.concatenate([stiff, loose]))
    projected = products(basis, count) @ basis.T
    modes = basis.T @ xp.linalg.eigh(projected + projected.T)[1]
    # Householder's vectors V and factors t give the product I - V T V' (Puglisi, 1992).
    packed, factors = xp.linalg.qr(modes, mode="raw")
    vectors = xp.tril(packed.T, -1) + xp.eye(*modes.shape, dtype=dtype)
    triangle = xp.linalg.inv(xp.triu(vectors.T @ vectors, 1) + xp.diag(1 / factors))
    return Reflections(xp.pad(vectors, ((latents.start, 0), (0, 0))), triangle)
