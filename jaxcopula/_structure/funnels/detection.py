"""Finding a hierarchy, and whether it has a funnel, from the gradients alone. It runs on the host.

Any split into shared and latent parameters gives the right evidence, provided that the latent ones
have a single mode. A good split makes them nearly normal, so it shares the scales. It leaves no
funnel among the shared parameters, so whatever a scale squeezes is latent.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxcopula._runtime.numerics.sparse_cholesky import analyse, colour_graph
from jaxcopula._structure.description import site_of
from jaxcopula._structure.differences import Differenced
from jaxcopula._structure.funnels.conditional import Hierarchy
from jaxcopula._structure.pattern import find_pattern
from jaxcopula._structure.probe import Probe

MAX_SHARED = 256
_MOST_MOVED_ALONE = 2048  # parameters; beyond this they are moved in groups
_STRIDE = 3.5  # on the log scale, toward a neck
_EXPONENTIAL = 20.0  # growth from one stride to two: a cubic has 8, and a precision 33
_CERTAIN = 0.08  # deviation of a log scale, at which its square is six deviations from zero
_STIFFENED = 5.0  # growth of a link over one stride: a precision has 33
_MOST_SCALES_A_CHILD = 6
_LARGEST_SMALL_SITE = 4


class _Spot(NamedTuple):
    """A point from which parameters are moved, with a short step for each."""

    probe: Probe
    point: np.ndarray
    gradient: np.ndarray
    steps: np.ndarray

    def changes(self, moved: np.ndarray, sizes: Any) -> np.ndarray:
        """Return how much each gradient changes, by (moved, parameter), when one moves alone."""
        moves = (moved[:, None] == np.arange(len(self.point))) * (sizes + 0 * self.steps)
        return np.abs(self.probe.changes(self.point, self.gradient, moves))

    def links(self, moved: np.ndarray) -> np.ndarray:
        """Return the same for short steps, without what may be rounding."""
        changes = self.changes(moved, self.steps)
        noise = 64 * np.finfo(self.point.dtype).eps * np.abs(self.gradient)
        if isinstance(target := self.probe.target, Differenced):
            size = np.abs(self.probe.sample(self.point[None]).log_densities) + len(self.point)
            steps = np.asarray(target.steps(self.point[None]))[0]
            noise += 64 * np.finfo(self.point.dtype).eps * size / steps
        return np.where(changes > noise, changes, 0)


@np.errstate(all="ignore")
def find_hierarchy(
    probe: Probe, names: Sequence[str], rows: np.ndarray, needs_scale: bool
) -> Hierarchy | None:
    """`rows` are draws from the posterior or from the prior.

    With `needs_scale`, there is no hierarchy unless they leave some scale uncertain.
    """
    dimension = len(names)
    # Steep corners would hide small changes in rounding, so look from where the slopes are gentle.
    sample = probe.sample(rows[:: max(1, len(rows) // 64)])
    steepness = np.mean(np.log(np.abs(sample.gradients) + 1e-30), axis=1)
    steepness[~np.isfinite(steepness + sample.log_densities)] = np.inf
    point, _, gradient = (values[np.argsort(steepness)[len(steepness) // 8]] for values in sample)
    if not np.isfinite(gradient).all():
        return None
    spread = np.nanmedian(np.abs(rows - np.nanmedian(rows, axis=0)), axis=0) + 1e-30
    spot = _Spot(probe, point, gradient, np.fmin(spread, 1 / np.abs(gradient)) / 2)
    if dimension <= _MOST_MOVED_ALONE:
        graph, children = _neighbours_and_children(spot, np.arange(dimension))
        is_shared = _scales_and_hubs(graph, children)
    else:
        noise = np.random.default_rng(0).normal(size=(2 * MAX_SHARED, dimension))
        near = probe.sample((point + spot.steps * noise).astype(rows.dtype))
        if (pattern := find_pattern(probe, near)) is None or not len(pattern.shared):
            return None
        graph, children = _neighbours_and_children(spot, pattern.shared)
        graph += _embedded(pattern.graph, pattern.latent, pattern.latent, dimension)
        is_shared = np.isin(np.arange(dimension), pattern.shared)
    if needs_scale and not np.any(children.sum(axis=1) * (np.std(rows, axis=0) > _CERTAIN)):
        return None
    counts = Counter(map(site_of, names))
    sizes = np.array([counts[site_of(name)] for name in names])
    if (~is_shared & (sizes > _LARGEST_SMALL_SITE)).any():
        is_shared |= sizes <= _LARGEST_SMALL_SITE
    if is_shared.all() or not is_shared.any():
        return None
    is_effect = _shared_effects(spot, children, is_shared, sizes)
    hierarchy = _split(graph, is_shared & ~is_effect, is_effect)
    if hierarchy is None and is_effect.any():
        return _split(graph, is_shared, ~is_shared & is_effect)
    return hierarchy


def _neighbours_and_children(
    spot: _Spot, moved: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return which parameters share a term with those that are moved, and which they scale."""
    dimension = len(spot.point)
    near, far = (
        np.maximum(spot.changes(moved, x), spot.changes(moved, -x)) for x in (_STRIDE, 2 * _STRIDE)
    )
    linked, scales = (
        _embedded(
            x & (moved[:, None] != np.arange(dimension)), moved, np.arange(dimension), dimension
        )
        for x in (spot.links(moved) > 0, far > _EXPONENTIAL * near)
    )
    graph = linked + linked.T
    # Terms of a log-linear predictor scale each other, and many groups scale their coefficient.
    scales = (scales * graph) > scales.T
    return graph.tocsr(), (scales * (scales.sum(axis=0) <= _MOST_SCALES_A_CHILD)).tocsr()


def _embedded(block: Any, rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    first, second = block.nonzero()
    places = rows[first], columns[second]
    return sparse.csr_array((np.ones(len(first), bool), places), shape=(size, size))


def _scales_and_hubs(graph: sparse.csr_array, children: sparse.csr_array) -> np.ndarray:
    is_scale = children.sum(axis=1) > 0
    if is_scale.all():
        return is_scale
    degrees = graph @ (~is_scale).astype(int)
    typical = np.median(degrees[~is_scale])
    return is_scale | (degrees > min(max(3 * typical, 24), (np.sum(~is_scale) + typical) / 2))


def _shared_effects(
    spot: _Spot, children: sparse.csr_array, is_shared: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Find the parameters that look shared, such as a few regions' effects, but that form a funnel.

    A scale ties a mean to latent variables, which then follow it. A child that it ties to none is
    squeezed itself. The largest sites are judged first, since the smaller may be their means.
    """
    is_effect = np.zeros_like(is_shared)
    for scale in np.flatnonzero(children @ is_shared):
        own = np.flatnonzero(children[[scale]].toarray()[0] & is_shared)
        strides = np.outer([-_STRIDE, _STRIDE], np.arange(len(sizes)) == scale)
        points, _, gradients = spot.probe.sample((spot.point + strides).astype(spot.point.dtype))
        narrow = np.argmax(np.sum(np.abs(gradients[:, own]), axis=1))
        if not np.isfinite(gradients[narrow]).all():
            continue
        squeezed = spot._replace(point=points[narrow], gradient=gradients[narrow])
        is_tied = squeezed.links(own) > _STIFFENED * spot.changes(own, spot.steps)
        for size in np.unique(sizes[own])[::-1]:
            is_free = ~np.any(is_tied[:, ~is_shared | is_effect], axis=1)
            is_effect[own[is_free & (sizes[own] == size)]] = True
    return is_effect


def _split(graph: sparse.csr_array, is_shared: np.ndarray, is_hub: np.ndarray) -> Hierarchy | None:
    """Return None if it would take too much work. Each latent hub has a colour of its own."""
    shared, latent = (np.flatnonzero(x).astype(np.int32) for x in (is_shared, ~is_shared))
    if not 0 < len(shared) <= MAX_SHARED:
        return None
    graph, is_hub = graph[latent][:, latent], is_hub[latent]
    if (elimination := analyse(graph)) is None:
        return None
    colours = np.zeros(len(latent), np.int32)
    colours[~is_hub] = colour_graph(graph[~is_hub][:, ~is_hub])
    colours[is_hub] = colours.max() + 1 + np.arange(is_hub.sum())
    moves = colours == np.arange(colours.max() + 1)[:, None]
    patterns = linalg.hadamard(1 << (len(moves) - 1).bit_length())[:, colours]
    signs = (patterns * np.random.default_rng(0).choice([-1, 1], len(latent))).astype(np.int8)
    undo = np.argsort(np.concatenate([shared, latent])).astype(np.int32)
    return Hierarchy(shared, latent, undo, colours, moves, signs, elimination)
