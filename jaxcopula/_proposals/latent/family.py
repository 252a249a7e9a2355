"""A density for many latent variables and a few shared parameters, at a cost linear in its size.

A linear step removes the latent variables' correlation. What is left, including how they
depend on the shared parameters, is trained.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit, better_fit, scored
from jaxcopula._proposals.latent.density import NUM_GOVERNORS
from jaxcopula._proposals.latent.factor import SparseFactor
from jaxcopula._proposals.latent.rotation import Latents, Rotation
from jaxcopula._proposals.latent.training import start_conditional, train_conditional
from jaxcopula._proposals.linear import Affine, Dense, Reorder
from jaxcopula._proposals.transport import Chain, Step, Transport
from jaxcopula._proposals.whitening import on_device, whitened
from jaxcopula._runtime import loops
from jaxcopula._structure.description import describe_pattern, list_sites, site_of
from jaxcopula._structure.pattern import Pattern
from jaxcopula._structure.probe import Probe, Sample

_LARGEST_LINKED_CLUSTER = 4
_LARGEST_SMALL_SITE = 4
_ROWS_TO_RANK_BY = 512
_NOT_LOOKED_FOR = (
    "Structure was not looked for, so the proposal ignores most correlations. Looking needs "
    "gradients, a large enough num_proposals, and inside jit or vmap a plan from jc.plan."
)


class LatentFamily(NamedTuple):
    order: Any  # the shared parameters, the most influential first, and then the latent ones
    sizes: tuple[int, ...]  # as in `Conditional`
    linear: SparseFactor | Rotation | None
    description: str
    is_hierarchy: bool = False  # whether the pattern itself has shared parameters

    @classmethod
    def following(
        cls, pattern: Pattern, draws: Sample, names: Sequence[str]
    ) -> "LatentFamily | None":
        """Return None if the pattern's factor would take too much work."""
        influence, (shared, latent, graph, clusters, _) = _influence(draws, names), pattern
        if not len(shared):  # any parameter will do as the one that the others are given
            kept = np.arange(len(latent)) != np.argmax(influence)
            shared, latent = latent[~kept], latent[kept]
            graph, clusters = graph[kept][:, kept], clusters[kept]
        order, sizes = _by_place_in_cluster(clusters)
        # The links within small clusters are trained to follow the shared parameters already.
        linear = SparseFactor.of(graph[order][:, order], len(sizes) == 1) if graph.nnz else None
        if graph.nnz and linear is None:
            return None
        order = np.concatenate([shared[np.argsort(-influence[shared])], latent[order]])
        return cls(order, sizes, linear, describe_pattern(pattern, names), len(pattern.shared) > 0)

    @classmethod
    def unstructured(
        cls, draws: Sample, names: Sequence[str], max_gradients: int
    ) -> "LatentFamily":
        """With no gradients to spend, the latent variables' correlation is left to annealing."""
        xp, count = loops.arrays_for(draws), min(NUM_GOVERNORS, len(names) - 1)
        ranked = xp.argsort(-_influence(draws, names))
        order = xp.concatenate([ranked[:count], xp.sort(ranked[count:])])
        if not max_gradients:
            return cls(order, (len(names) - count,), None, _NOT_LOOKED_FOR)
        given = list_sites(order[:count], names)
        text = (
            f"The Hessian is not sparse, so the proposal follows its eigenvectors, given {given}."
        )
        return cls(order, (len(names) - count,), Rotation(max_gradients), text)

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        sample, probe = draws.training, Probe(target)
        xp, points = loops.arrays_for(sample), sample.points
        num_shared = len(self.order) - sum(self.sizes)
        shared, latent = self.order[:num_shared], self.order[num_shared:]
        centre, scale = xp.mean(points, axis=0), xp.std(points, axis=0)
        standard = (points[:, shared] - centre[shared]) / scale[shared]
        ridge = 1e-6 * xp.eye(num_shared, dtype=points.dtype)
        root = xp.linalg.qr(xp.concatenate([standard / len(points) ** 0.5, ridge]), mode="r")
        mixing = Dense.of(root)
        steps: list[Step] = [
            Affine(centre, scale),
            Reorder(self.order, self.order.argsort()),
            mixing,
        ]
        if self.linear is not None:
            governors = standard @ mixing.whitening[:, :NUM_GOVERNORS]
            latents = Latents(latent, scale[latent], num_shared, governors)
            steps.append(self.linear.fit(probe, sample, latents))
        frame = on_device(Chain(tuple(steps)), points.dtype)
        white = whitened(frame, sample)
        rescale, start = start_conditional(white, num_shared, self.sizes)
        # Training is kept only if it helps, since gradients mislead at a hard boundary.
        fits = [
            scored(Transport(Chain((frame, rescale, step)), frame.steps[0].centre), draws)
            for step in (train_conditional(start, whitened(rescale, white)), start)
        ]
        return better_fit(*fits)._replace(shared=shared, num_gradients=probe.num_gradients)


def _by_place_in_cluster(clusters: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """The order and the sizes that `Conditional` needs. Large clusters are not linked."""
    sizes = np.bincount(clusters)
    if sizes.max() > _LARGEST_LINKED_CLUSTER:
        return np.arange(len(clusters)), (len(clusters),)
    places = np.empty_like(clusters)
    firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    places[np.argsort(clusters, stable=True)] = np.arange(len(clusters)) - firsts
    return np.lexsort((clusters, -sizes[clusters], places)), tuple(np.bincount(places).tolist())


def _influence(draws: Sample, names: Sequence[str]) -> Any:
    """A rough score of how much each parameter changes the shape of the others' density."""
    xp, stride = loops.arrays_for(draws), -(-len(draws.points) // _ROWS_TO_RANK_BY)
    points, slopes = draws.points[::stride], xp.nan_to_num(draws.gradients[::stride])
    centred, scale = points - points.mean(axis=0), points.std(axis=0) + 1e-30
    stiffness = xp.log1p(scale * slopes.std(axis=0))
    totals = Counter(map(site_of, names))
    score = stiffness / (stiffness.max() + 1e-30)
    score += np.array(
        [totals[site_of(name)] <= _LARGEST_SMALL_SITE for name in names], points.dtype
    )
    for columns in (centred / scale, slopes * scale):
        energy = xp.log1p(xp.sum(columns**2, axis=1))
        energy = (energy - energy.mean()) / (energy.std() + 1e-30)
        score += xp.abs(energy @ centred) / (scale * len(points))
    return score
