"""A density for many latent variables and a few shared parameters, at a cost linear in its size.

A linear step removes the latent variables' correlation. What is left, including how they
depend on the shared parameters, is trained.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcopula._densities.conditional import NUM_GOVERNORS
from jaxcopula._densities.linear import Affine, Dense, Reorder
from jaxcopula._densities.transport import Chain, Step, Transport
from jaxcopula._fitting.conditional import start_conditional, train_conditional
from jaxcopula._fitting.whitening import on_device, whitened
from jaxcopula._numerics.staging import is_eager
from jaxcopula._structure.curvature import Latents, rotation_step
from jaxcopula._structure.description import site_of
from jaxcopula._structure.factor import sparse_step
from jaxcopula._structure.pattern import Pattern
from jaxcopula._structure.probe import Probe, Sample

_LARGEST_LINKED_CLUSTER = 4
_LARGEST_SMALL_SITE = 4
_ROWS_TO_RANK_BY = 512


class LatentFit(NamedTuple):
    trained: Transport
    untrained: Transport  # in case the gradients mislead, as they do at a hard boundary
    shared: Any


def fit_structured(
    probe: Probe, draws: Sample, pattern: Pattern, names: Sequence[str]
) -> LatentFit:
    influence = _influence(np, draws, names)
    shared, latent, graph, clusters, _ = pattern
    if not len(shared):  # any parameter will do as the one that the others are given
        kept = np.arange(len(latent)) != np.argmax(influence)
        shared, latent, graph, clusters = (
            latent[~kept],
            latent[kept],
            graph[kept][:, kept],
            clusters[kept],
        )
    order, sizes = _by_place_in_cluster(clusters)

    def linear_step(latents: Latents) -> Step | None:
        if not graph.nnz:
            return None
        unlinked = len(sizes) == 1  # links are trained to follow the shared parameters already
        return sparse_step(probe, draws, latents, graph[order][:, order], with_slopes=unlinked)

    shared = shared[np.argsort(-influence[shared])]
    return _fit(np, draws, np.concatenate([shared, latent[order]]), sizes, linear_step)


def fit_unstructured(
    probe: Probe, draws: Sample, names: Sequence[str], max_gradients: int
) -> LatentFit:
    """With no gradients to spend, the latent variables' correlation is left to annealing."""
    arrays: Any = np if is_eager(draws) else jnp
    count = min(NUM_GOVERNORS, len(names) - 1)
    ranked = arrays.argsort(-_influence(arrays, draws, names))
    order = arrays.concatenate([ranked[:count], arrays.sort(ranked[count:])])

    def linear_step(latents: Latents) -> Step | None:
        return rotation_step(probe, draws, latents, max_gradients) if max_gradients else None

    return _fit(arrays, draws, order, (len(names) - count,), linear_step)


def _fit(
    arrays: Any,
    draws: Sample,
    order: Any,
    sizes: tuple[int, ...],
    linear_step: Callable[[Latents], Step | None],
) -> LatentFit:
    num_shared, dtype = len(order) - sum(sizes), draws.points.dtype
    shared, latent = order[:num_shared], order[num_shared:]
    centre, scale = arrays.mean(draws.points, axis=0), arrays.std(draws.points, axis=0)
    standard = ((draws.points[:, shared] - centre[shared]) / scale[shared]) / len(
        draws.points
    ) ** 0.5
    ridge = 1e-6 * arrays.eye(num_shared, dtype=dtype)
    colouring = arrays.linalg.qr(arrays.concatenate([standard, ridge]), mode="r")
    mixing = Dense.of(arrays, colouring)
    governors = standard @ mixing.whitening[:, :NUM_GOVERNORS] * len(standard) ** 0.5
    steps: list[Step] = [
        Affine(centre, scale),
        Reorder(order, arrays.argsort(order)),
        mixing,
    ]
    if (step := linear_step(Latents(latent, scale[latent], num_shared, governors))) is not None:
        steps.append(step)
    frame = on_device(Chain(tuple(steps)), dtype)
    white = whitened(frame, draws)
    rescale, start = start_conditional(white, num_shared, sizes)
    trained = train_conditional(start, whitened(rescale, white))
    origin = frame.steps[0].centre
    return LatentFit(
        trained=Transport(Chain((frame, rescale, trained)), origin),
        untrained=Transport(Chain((frame, rescale, start)), origin),
        shared=shared,
    )


def _by_place_in_cluster(clusters: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """The order and the sizes that `Conditional` needs. Large clusters are not linked."""
    sizes = np.bincount(clusters)
    if sizes.max() > _LARGEST_LINKED_CLUSTER:
        return np.arange(len(clusters)), (len(clusters),)
    places = np.empty_like(clusters)
    firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    places[np.argsort(clusters, stable=True)] = np.arange(len(clusters)) - firsts
    return np.lexsort((clusters, -sizes[clusters], places)), tuple(np.bincount(places).tolist())


def _influence(arrays: Any, draws: Sample, names: Sequence[str]) -> Any:
    """A rough score of how much each parameter changes the shape of the others' density."""
    stride = -(-len(draws.points) // _ROWS_TO_RANK_BY)
    points, slopes = draws.points[::stride], arrays.nan_to_num(draws.gradients[::stride])
    centred, scale = points - points.mean(axis=0), points.std(axis=0) + 1e-30
    stiffness = arrays.log1p(scale * slopes.std(axis=0))
    totals = Counter(map(site_of, names))
    score = stiffness / (stiffness.max() + 1e-30)
    score += np.array([totals[site_of(name)] <= _LARGEST_SMALL_SITE for name in names])
    for columns in (centred / scale, slopes * scale):
        energy = arrays.log1p(arrays.sum(columns**2, axis=1))
        energy = (energy - energy.mean()) / (energy.std() + 1e-30)
        score += arrays.abs(energy @ centred) / (scale * len(points))
    return score
