"""A density for many latent variables and a few shared parameters, at a cost linear in its size.

A linear step removes the latent variables' correlation. What is left, including how they
depend on the shared parameters, is trained.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit, better_fit, scored
from jaxcopula._proposals.latent.density import NUM_GOVERNORS
from jaxcopula._proposals.latent.factor import SparseFactor
from jaxcopula._proposals.latent.rotation import Latents, Rotation
from jaxcopula._proposals.latent.training import start_conditional, train_conditional
from jaxcopula._proposals.linear import Affine, Dense, Reorder
from jaxcopula._proposals.transport import Chain, Step, Transport
from jaxcopula._proposals.whitening import whitened
from jaxcopula._runtime.staging import lightly_compiled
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
        influence = np.asarray(_influence(draws, names))
        shared, latent, graph, clusters, _ = pattern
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
        count, ranked = min(NUM_GOVERNORS, len(names) - 1), jnp.argsort(-_influence(draws, names))
        order: Any = jnp.concatenate([ranked[:count], jnp.sort(ranked[count:])])
        if not max_gradients:
            return cls(order, (len(names) - count,), None, _NOT_LOOKED_FOR)
        order = np.asarray(order)
        given = list_sites(order[:count], names)
        text = (
            f"The Hessian is not sparse, so the proposal follows its eigenvectors, given {given}."
        )
        return cls(order, (len(names) - count,), Rotation(max_gradients), text)

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        sample, probe = draws.training, Probe(target)
        num_shared = len(self.order) - sum(self.sizes)
        shared, latent = self.order[:num_shared], self.order[num_shared:]
        steps, scales, governors = _standardising(sample.points, self.order, num_shared)
        if self.linear is not None:
            latents = Latents(latent, scales, num_shared, governors)
            steps.append(self.linear.fit(probe, sample, latents))
        frame = Chain(tuple(steps))
        white = whitened(frame, sample)
        rescale, start = start_conditional(white, num_shared, self.sizes)
        # Training is kept only if it helps, since gradients mislead at a hard boundary.
        fits = [
            scored(Transport(Chain((frame, rescale, step)), sample.points[0]), draws)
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


@lightly_compiled(static_argnames="num_shared")
def _standardising(points: Array, order: Array, num_shared: int) -> tuple[list[Step], Array, Array]:
    """Return the first steps, the latent variables' scales, and the governors, whitened."""
    shared, latent = order[:num_shared], order[num_shared:]
    centre, scale = jnp.mean(points, axis=0), jnp.std(points, axis=0)
    standard = (points[:, shared] - centre[shared]) / scale[shared]
    ridge = 1e-6 * jnp.eye(num_shared, dtype=points.dtype)
    mixing = Dense.of(jnp.linalg.qr(jnp.concatenate([standard / len(points) ** 0.5, ridge]), "r"))
    steps: list[Step] = [Affine(centre, scale), Reorder(order, jnp.argsort(order)), mixing]
    return steps, scale[latent], standard @ mixing.whitening[:, :NUM_GOVERNORS]


def _influence(draws: Sample, names: Sequence[str]) -> Array:
    """Return a rough score of how much each parameter changes the shape of the others' density."""
    totals = Counter(map(site_of, names))
    return _scores(draws, np.array([totals[site_of(x)] <= _LARGEST_SMALL_SITE for x in names]))


@lightly_compiled
def _scores(draws: Sample, is_of_small_site: Array) -> Array:
    stride = -(-len(draws.points) // _ROWS_TO_RANK_BY)
    points, slopes = draws.points[::stride], jnp.nan_to_num(draws.gradients[::stride])
    centred, scale = points - points.mean(axis=0), points.std(axis=0) + 1e-30
    stiffness = jnp.log1p(scale * slopes.std(axis=0))
    score = stiffness / (stiffness.max() + 1e-30) + is_of_small_site
    for columns in (centred / scale, slopes * scale):
        energy = jnp.log1p(jnp.sum(columns**2, axis=1))
        energy = (energy - energy.mean()) / (energy.std() + 1e-30)
        score += jnp.abs(energy @ centred) / (scale * len(points))
    return score
