"""A linear step that makes latent variables uncorrelated, where their Hessian is dense.

It comes from the Hessian, averaged over draws. The draws' own covariance would be mostly noise.
It works on standardised coordinates in a new order, in which the shared parameters come first.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxcopula._densities.linear import Dense, Reflections
from jaxcopula._structure.probe import Probe, Sample

_MAX_DENSE_DIMENSION = 1280
_MAX_DENSE_DRAWS = 16
_STIFF_RANK, _LOOSE_RANK = 384, 16


class Latents(NamedTuple):
    indices: np.ndarray  # of the latent variables among all parameters, in their new order
    scales: np.ndarray  # by which they are standardised
    start: int  # the number of shared parameters
    governors: np.ndarray  # (draw, few): the first of those, whitened


def rotation_step(
    probe: Probe, draws: Sample, latents: Latents, max_gradients: int
) -> Dense | Reflections:
    """Onto all of the Hessian's eigenvectors if they are few, and otherwise onto the extreme ones.

    That suits a model which is not centred, whose Hessian is the identity plus what the data say
    about a limited number of directions.
    """
    size = len(latents.indices)
    slopes = draws.gradients[:, latents.indices] * latents.scales

    def products(directions: np.ndarray, count: int) -> np.ndarray:
        lengths = np.fmin(1, 0.25 / np.std(slopes[:256] @ directions.T, axis=0) + 1e-30)[:, None]
        moves = np.zeros((len(directions), draws.points.shape[1]), draws.points.dtype)
        moves[:, latents.indices] = lengths * directions * latents.scales
        changes = probe.mean_changes(draws, moves, count)
        return changes[:, latents.indices] * latents.scales / lengths

    if size <= _MAX_DENSE_DIMENSION:
        hessian = products(np.eye(size), int(np.clip(max_gradients // size, 1, _MAX_DENSE_DRAWS)))
        vectors = np.linalg.eigh(hessian + hessian.T)[1]
        return Dense(vectors.T, vectors, np.zeros(()), latents.start)  # type: ignore[arg-type]

    # Gradients lean toward the stiff directions already, and draws toward the loose ones.
    rng, count = np.random.default_rng(0), int(np.clip(max_gradients // (3 * _STIFF_RANK), 1, 4))
    stiff = rng.normal(size=(min(_STIFF_RANK, len(slopes)), len(slopes))) @ slopes
    for _ in range(2):
        stiff = products(_orthonormal(stiff), count)
    standard = draws.points[:, latents.indices] / latents.scales
    standard -= standard.mean(axis=0)
    loose = standard[:_LOOSE_RANK]
    for _ in range(4):
        loose = _orthonormal(loose @ standard.T @ standard)
    basis = _orthonormal(np.concatenate([stiff, loose]))
    projected = products(basis, count) @ basis.T
    modes = basis.T @ np.linalg.eigh(projected + projected.T)[1]
    packed, triangle, _ = linalg.lapack.dgeqrt(modes.shape[1], modes)
    vectors = np.tril(packed, -1) + np.eye(*packed.shape)
    return Reflections(np.pad(vectors, ((latents.start, 0), (0, 0))), np.triu(triangle))  # type: ignore[arg-type]


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return linalg.qr(rows.T, mode="economic")[0].T
