"""A step that makes latent variables uncorrelated, from the Cholesky factor of a sparse Hessian."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxcopula._densities.sparse import Entries, SparseTriangle
from jaxcopula._structure.curvature import Latents
from jaxcopula._structure.probe import Probe, Sample, short_steps

_NUM_PROBES = 1536
_MOST_COLOURS_FOR_SLOPES = 24
_ENTRIES_A_VARIABLE = 32
_ROUND_OVERHEAD = 8  # in entries


class _Factor(NamedTuple):
    """P = L D L', with L and D in the variables' own order."""

    lower: sparse.csr_array  # without its unit diagonal
    pivots: np.ndarray
    places: np.ndarray  # of each variable in the order of elimination


class _Hessians:
    """Negative Hessians with a known pattern. Variables with no common neighbour move together."""

    def __init__(
        self, probe: Probe, draws: Sample, latents: Latents, graph: sparse.csr_array
    ) -> None:
        graph = (graph + sparse.eye_array(graph.shape[0], dtype=bool)).tocsr()
        conflicts = graph @ graph
        colours = np.full(graph.shape[0], -1)
        for index, (start, stop) in enumerate(itertools.pairwise(conflicts.indptr)):
            taken = set(colours[conflicts.indices[start:stop]].tolist())
            colours[index] = next(colour for colour in itertools.count() if colour not in taken)

        steps = short_steps(draws)[latents.indices]
        self.moves = np.zeros((colours.max() + 1, draws.points.shape[1]), draws.points.dtype)
        self.moves[colours, latents.indices] = steps
        self._probe, self._places = probe, graph.nonzero()
        rows, columns = self._places
        self._sources = colours[columns], latents.indices[rows]
        self._units = latents.scales[rows] * latents.scales[columns] / steps[columns]

    def mean(self, draws: Sample, count: int) -> sparse.csr_array:
        changes = self._probe.mean_changes(draws, self.moves, count)
        matrix = sparse.csr_array((changes[self._sources] * self._units, self._places))
        return (matrix + matrix.T) / 2


def sparse_step(
    probe: Probe, draws: Sample, latents: Latents, graph: sparse.csr_array, *, with_slopes: bool
) -> SparseTriangle | None:
    """The factor's smallest entries are dropped if it fills in.

    With slopes, and where they are cheap, its entries follow the governing shared parameters.
    """
    hessians = _Hessians(probe, draws, latents, graph)
    num_pairs = int(np.clip(_NUM_PROBES // (2 * len(hessians.moves)), 1, 16))
    precision = hessians.mean(draws, 2 * num_pairs)
    # Noise can leave an average of Hessians indefinite.
    for ridge in (0, 1e-6, 1e-4, 1e-2, 0.1, 1):
        ridged = precision + ridge * sparse.diags_array(precision.diagonal())
        if factor := _factorise(ridged):
            break
    if not factor or not factor.lower.nnz:
        return None

    lower = factor.lower.tocoo()
    sizes = np.abs(lower.data) * np.sqrt(factor.pivots[lower.col])
    kept = np.argsort(-sizes)[: _ENTRIES_A_VARIABLE * len(latents.indices)]
    sources, targets, coefficients = lower.row[kept], lower.col[kept], [lower.data[kept]]
    if with_slopes and len(hessians.moves) <= _MOST_COLOURS_FOR_SLOPES and len(kept) == lower.nnz:
        for scores in latents.governors.T:
            change = _change_along(scores, probe, draws, hessians)
            ahead, behind = (_factorise(ridged + x * change, factor.places) for x in (0.1, -0.1))
            slope = (ahead.lower - behind.lower) / 0.2 if ahead and behind else 0 * factor.lower
            coefficients.append(slope[sources, targets])
    places = factor.places
    *ends, packed = _in_rounds(places[targets], places[sources], -np.stack(coefficients, axis=1))
    coordinates = latents.start + np.argsort(places)
    return SparseTriangle(Entries(coordinates[ends[0]], coordinates[ends[1]], packed))


def _change_along(
    scores: np.ndarray, probe: Probe, draws: Sample, hessians: _Hessians
) -> sparse.csr_array:
    """Of the Hessian, for one standard deviation. The same draws on both sides cancel its noise."""
    shift = scores @ (draws.points - draws.points.mean(axis=0)) / len(scores)
    ahead, behind = (probe.sample(draws.points[[0, -1]] + x * shift) for x in (0.5, -0.5))
    return hessians.mean(ahead, 2) - hessians.mean(behind, 2)


def _factorise(matrix: sparse.csr_array, places: np.ndarray | None = None) -> _Factor | None:
    """In the given order, or else in one of minimum degree. None if it is not positive definite."""
    order = np.arange(matrix.shape[0]) if places is None else np.argsort(places)
    ordering = "MMD_AT_PLUS_A" if places is None else "NATURAL"
    try:
        found = splu(matrix[order][:, order].tocsc(), ordering, 0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return None
    if not (np.all(found.U.diagonal() > 0) and np.array_equal(found.perm_r, found.perm_c)):
        return None
    places = found.perm_c[np.argsort(order)]
    lower = sparse.csr_array(sparse.tril(found.L, -1))[places][:, places]
    return _Factor(lower, found.U.diagonal()[places], places)


def _in_rounds(targets: np.ndarray, sources: np.ndarray, coefficients: np.ndarray) -> list:
    """Pack entries, whose sources have higher indices than their targets, into equal rounds."""
    matrix = sparse.csr_array((np.ones(len(targets)), (targets, sources)))
    levels = np.zeros(matrix.shape[1], int)
    for target in reversed(range(matrix.shape[0])):
        needed = matrix.indices[matrix.indptr[target] : matrix.indptr[target + 1]]
        levels[target] = levels[needed].max(initial=-1) + 1
    order = np.lexsort((targets, levels[targets]))
    counts = np.unique(levels[targets], return_counts=True)[1]
    width = min(2 ** np.arange(16), key=lambda w: np.sum(-(-counts // w)) * (w + _ROUND_OVERHEAD))
    padding = -counts % width
    slots = np.arange(len(order)) + np.repeat(np.cumsum(padding) - padding, counts)
    packed = []
    for values in (targets, sources, coefficients):
        padded = np.zeros((len(order) + padding.sum(), *values.shape[1:]), values.dtype)
        padded[slots] = values[order]
        packed.append(padded.reshape(-1, width, *values.shape[1:]))
    return packed
