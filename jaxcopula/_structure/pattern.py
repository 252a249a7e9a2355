"""Which parameters share a term of the density, from about 2,000 gradients in any dimension.

Moving a random group of parameters changes only the gradients of their neighbours. A parameter
that most groups touch is shared. Among the rest, two are neighbours if each answers to the
other's group in three different groupings.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcopula._runtime import loops
from jaxcopula._structure.probe import Probe, Sample, short_steps

_NUM_GROUPS = 512
_MAX_SHARED = 256
_MAX_MEAN_DEGREE = 40


class Pattern(NamedTuple):
    shared: np.ndarray  # indices of parameters
    latent: np.ndarray
    graph: sparse.csr_array  # between the latent ones, by their places in `latent`, without loops
    clusters: np.ndarray  # the connected component of each latent one
    bandwidth: int  # of the graph, in a good order


def cost_of_pattern(dimension: int) -> int:
    """In gradients, at most, with the sparse Hessian that usually follows."""
    return min(20 * dimension, 8 * _NUM_GROUPS)


def find_pattern(probe: Probe, draws: Sample) -> Pattern | None:
    """The structure of the Hessian, or None if it is too dense to be of use."""
    rng = np.random.default_rng(0)
    dimension = draws.points.shape[1]
    draws = jax.device_get(draws)
    moves = (
        np.asarray(short_steps(draws))
        * rng.uniform(1, 2, dimension)
        * rng.choice([-1, 1], dimension)
    )
    noise = np.finfo(draws.points.dtype).eps ** 0.5 / 3 * np.std(draws.gradients, axis=0)

    def answers(moved: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """The group of each moved parameter, and (group, moved) for whose gradients changed."""
        count = min(len(moved), _NUM_GROUPS)
        groups = np.full(dimension, -1)
        # Two parameters that share a group on one turn do not on the next.
        laps, places = np.divmod(np.random.default_rng(0).permutation(len(moved)), count)
        groups[moved] = (places + turn * laps) % count
        changed = []
        for some in np.array_split(np.arange(count), -(-count // loops.chunk_size(dimension))):
            steps = (groups == some[:, None]) * moves
            changes = probe.changes(draws.points[-turn], draws.gradients[-turn], steps)
            changed.append((np.abs(changes) > noise)[:, moved])
        return groups[moved], np.concatenate(changed)

    changed = answers(np.arange(dimension), 0)[1]
    degrees = changed.sum(axis=0)
    typical = np.median(degrees)
    if typical > 0.75 * len(changed):
        return None
    halfway = (len(changed) + typical) / 2
    is_shared = degrees > min(max(3 * typical, 24), halfway)
    if is_shared.sum() > _MAX_SHARED:
        is_shared = degrees > halfway
    shared, latent = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
    if len(shared) > min(_MAX_SHARED, len(draws.points) // 4):
        return None

    first = answers(latent, 1)
    if first[1].sum(axis=0).mean() > min(_MAX_MEAN_DEGREE, len(latent) / 4 + 1):
        return None
    others = [answers(latent, turn) for turn in (2, 3) if len(latent) > _NUM_GROUPS]
    graph = _neighbours(first, *others)
    widths = _envelope(graph)
    clusters = csgraph.connected_components(graph, directed=False)[1]
    return Pattern(shared, latent, graph, clusters, int(widths.max()))


def _neighbours(*groupings: tuple[np.ndarray, np.ndarray]) -> sparse.csr_array:
    groups, changed = groupings[0]
    size = len(groups)
    members = sparse.csr_array((np.ones(size, bool), (groups, np.arange(size))))
    rows, columns = (sparse.csr_array(changed.T) @ members).nonzero()
    for groups, changed in groupings:
        kept = changed[groups[columns], rows] & changed[groups[rows], columns] & (rows != columns)
        rows, columns = rows[kept], columns[kept]
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def _envelope(graph: sparse.csr_array) -> np.ndarray:
    """Return how far back each row reaches in Cuthill and McKee's order."""
    places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.nonzero()
    widths = np.zeros(len(places), int)
    np.maximum.at(widths, rows, places[rows] - places[columns])
    return widths
