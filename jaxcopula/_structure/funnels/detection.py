"""Finding a hierarchy, and whether it has a funnel, from the gradients alone. It runs on the host.

Any split into shared and latent parameters gives the right evidence, provided that the latent ones
have a single mode. A good split makes them nearly normal, so it must share every scale.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from jaxcopula._runtime.numerics.sparse_cholesky import analyse, colour_graph
from jaxcopula._structure.description import site_of
from jaxcopula._structure.funnels.collapsed import robust_spread
from jaxcopula._structure.funnels.conditional import Hierarchy
from jaxcopula._structure.pattern import find_pattern
from jaxcopula._structure.probe import Probe

MAX_SHARED = 256
_MOST_MOVED_ALONE = 2048  # parameters; beyond this they are moved in groups
_STRIDE = 3.5  # on the log scale, toward a neck
_EXPONENTIAL = 20.0  # growth from one stride to two: a cubic has 8, and a precision 33
_MOST_SCALES_A_CHILD = 6
_LARGEST_SMALL_SITE = 4


@np.errstate(all="ignore")
def find_hierarchy(probe: Probe, names: Sequence[str], rows: np.ndarray) -> Hierarchy | None:
    """`rows` are draws from the posterior or from the prior."""
    rng, dimension = np.random.default_rng(0), len(names)
    # Steep corners would hide small changes in rounding, so look from where the slopes are gentle.
    sample = probe.sample(rows[:: max(1, len(rows) // 64)])
    steepness = np.mean(np.log(np.abs(sample.gradients) + 1e-30), axis=1)
    steepness[~np.isfinite(steepness + sample.log_densities)] = np.inf
    point, _, gradient = (values[np.argsort(steepness)[len(steepness) // 8]] for values in sample)
    if not np.isfinite(gradient).all():
        return None
    steps = np.fmin(robust_spread(rows), 1 / np.abs(gradient)) / 2
    if dimension <= _MOST_MOVED_ALONE:
        is_shared, graph = _moved_alone(probe, point, gradient, steps)
    else:
        near = (point + steps * rng.normal(size=(2 * MAX_SHARED, dimension))).astype(rows.dtype)
        if (pattern := find_pattern(probe, probe.sample(near))) is None:
            return None
        is_shared, edges = np.isin(np.arange(dimension), pattern.shared), pattern.graph.tocoo()
        ends = pattern.latent[edges.row], pattern.latent[edges.col]
        graph = sparse.csr_array((edges.data, ends), shape=(dimension, dimension))
    sizes = Counter(map(site_of, names))
    is_small = np.array([sizes[site_of(name)] <= _LARGEST_SMALL_SITE for name in names])
    if (~is_shared & ~is_small).any():
        is_shared |= is_small
    shared, latent = (np.flatnonzero(x).astype(np.int32) for x in (is_shared, ~is_shared))
    if not (len(latent) and 0 < len(shared) <= MAX_SHARED):
        return None
    graph = graph[latent][:, latent]
    if (elimination := analyse(graph)) is None:
        return None
    colours = colour_graph(graph)
    moves = colours == np.arange(colours.max() + 1)[:, None]
    patterns = linalg.hadamard(1 << (len(moves) - 1).bit_length())[:, colours]
    signs = (patterns * rng.choice([-1, 1], len(latent))).astype(np.int8)
    undo = np.argsort(np.concatenate([shared, latent])).astype(np.int32)
    return Hierarchy(shared, latent, undo, colours, moves, signs, elimination)


def _moved_alone(
    probe: Probe, point: np.ndarray, gradient: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return which parameters are scales or hubs, and which are neighbours."""

    def changes(sizes: Any) -> np.ndarray:
        return np.abs(probe.changes(point, gradient, np.diag(sizes + 0 * steps)))

    noise = 64 * np.finfo(point.dtype).eps * np.abs(gradient)
    linked = changes(steps) > noise
    near, far = (np.maximum(changes(x), changes(-x)) for x in (_STRIDE, 2 * _STRIDE))
    scales = far > _EXPONENTIAL * near
    linked = (linked | linked.T) & ~np.eye(len(point), dtype=bool)
    # Terms of a log-linear predictor scale each other, and many groups scale their coefficient.
    scales &= linked & ~scales.T
    is_shared = np.any(scales & (scales.sum(axis=0) <= _MOST_SCALES_A_CHILD), axis=1)
    if not is_shared.all():
        degrees, count = linked[:, ~is_shared].sum(axis=1), np.sum(~is_shared)
        typical = np.median(degrees[~is_shared])
        is_shared |= degrees > min(max(3 * typical, 24), (count + typical) / 2)
    return is_shared, sparse.csr_array(linked)
