"""The axes in which a curved posterior is simple, when they are not those of its parameters.

Where the log density is a sum of terms that each bend along one direction u, a second difference
of its Hessian is a sum of multiples of u u'. Two random such sums have those directions as their
generalised eigenvectors (Jennrich's method for decomposing a tensor), orthogonal or not.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxcopula._structure.probe import Probe, Sample

_MIN_SHARE_EXPLAINED = 0.99
_SAME_DIRECTION = 1 - 1e-6
_NUM_TURNS = 60


class Axes(NamedTuple):
    whitening: np.ndarray  # coordinates = points @ whitening
    num_bending: int  # the density bends only along this many of the first coordinates
    description: str = ""


def cost_of_bending_axes(dimension: int) -> int:
    """In gradients."""
    return 2 * dimension * (4 * dimension + 9)


def independent_axes(points: np.ndarray) -> Axes:
    """Those in which the draws' margins are least normal, by Hyvärinen's fixed-point iteration.

    Each step is the gradient of the margins' squared skewness and kurtosis, made orthogonal.
    """
    centred = points.astype(float) - points.mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(centred))).T
    white, turn = centred @ whitening, np.eye(len(whitening))
    for _ in range(_NUM_TURNS):
        scores = np.clip(white @ turn, -4, 4)
        skewness, kurtosis = np.mean(scores**3, axis=0), np.mean(scores**4, axis=0) - 3
        pulls = 3 * skewness * scores**2 + kurtosis * (scores**3 - 3 * scores)
        left, _, right = np.linalg.svd(white.T @ pulls)
        turn = left @ right
    return Axes(whitening @ turn, len(turn), " in the draws' independent components")


def bending_axes(probe: Probe, draws: Sample) -> Axes | None:
    inner, colouring = _core(draws.points)
    dimension, eps = len(colouring), np.finfo(draws.points.dtype).eps
    rng, centre = np.random.default_rng(0), draws.points[inner].mean(axis=0)
    offsets = rng.choice(draws.points[inner], 2 * dimension + 4) - centre
    points = centre + np.concatenate([0 * offsets[:1], offsets, -offsets])
    moves = eps**0.25 * np.stack([colouring, -colouring])
    probed = (points[:, None, None] + moves).astype(centre.dtype)
    slopes = probe.sample(probed.reshape(-1, dimension)).gradients.reshape(probed.shape)
    hessians = (slopes[:, 0] - slopes[:, 1]) @ colouring.T
    ahead, behind = np.split(hessians[1:] + hessians[1:].swapaxes(1, 2), 2)
    differences = (ahead + behind - 2 * (hessians[0] + hessians[0].T)).reshape(len(offsets), -1)
    sizes = np.linalg.norm(differences, axis=1)
    usable = np.isfinite(sizes) & (sizes > eps**0.5 * np.linalg.norm(hessians[0]))
    if usable.sum() < 2:
        return None

    span = _leading(differences[usable] / sizes[usable, None], eps**0.4)
    span = span[: dimension * (dimension - 1) // 2].reshape(-1, dimension, dimension)
    reach = _leading(span.reshape(-1, dimension), 1e-2)
    first, second = reach @ np.tensordot(rng.normal(size=(2, len(span))), span, 1) @ reach.T
    candidates = np.linalg.eig(first @ np.linalg.pinv(second))[1].real.T @ reach
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    explained = np.sum(np.sum(candidates @ span * candidates, axis=2) ** 2, axis=0)
    directions = _distinct(candidates[explained > _MIN_SHARE_EXPLAINED])
    if not len(directions) or len(_leading(directions, 1e-4)) < len(directions):
        return None
    vectors = np.concatenate([directions.T, linalg.null_space(directions)], axis=1)
    words = " in the axes along which the density bends"
    return Axes(np.linalg.solve(colouring, vectors), len(directions), words)


def _core(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inner half of the draws, and a root of their covariance. Far tails would swamp it."""
    inner = np.ones(len(points), bool)
    for _ in range(4):
        centred = points.astype(float) - points[inner].mean(axis=0)
        root = np.linalg.qr(centred[inner], mode="r") / np.sqrt(inner.sum())
        distances = np.sum(np.linalg.solve(root.T, centred.T) ** 2, axis=0)
        inner = distances <= np.median(distances)
    return inner, root


def _leading(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """An orthonormal basis for what the rows span, above the noise."""
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[values > tolerance * values[0]]


def _distinct(directions: np.ndarray) -> np.ndarray:
    """Rounding splits a repeated eigenvector evenly, so its copies are averaged."""
    cosines = directions @ directions.T
    same = np.abs(cosines) > _SAME_DIRECTION
    merged = ((same * cosines) @ directions)[~np.any(np.tril(same, -1), axis=1)]
    return merged / np.linalg.norm(merged, axis=1, keepdims=True)
