"""A step that makes latent variables uncorrelated, from the Cholesky factor of a sparse Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcopula._proposals.latent.rotation import Latents
from jaxcopula._proposals.latent.sparse import Entries, SparseTriangle
from jaxcopula._runtime.numerics.sparse_cholesky import (
    Elimination,
    analyse,
    colour_graph,
    factorise,
)
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._structure.probe import Probe, Sample, short_steps

_NUM_PROBES = 1536
_MOST_COLOURS_FOR_SLOPES = 24
_MOST_FILL = 24  # neighbours, in a factor that is too large to be exact
_RIDGES = (0, 1e-4, 1e-2, 0.1, 1)  # since noise can leave an average of Hessians indefinite
_NUDGE = 0.1  # of a shared parameter, in deviations


class SparseFactor(NamedTuple):
    """With slopes, the factor's entries follow the governing shared parameters."""

    colours: np.ndarray
    elimination: Elimination
    with_slopes: bool

    @classmethod
    def of(cls, graph: sparse.csr_array, with_slopes: bool) -> "SparseFactor | None":
        elimination, colours = analyse(graph) or analyse(graph, _MOST_FILL), colour_graph(graph)
        affordable = colours.max() < _MOST_COLOURS_FOR_SLOPES
        return elimination and cls(colours, elimination, with_slopes and bool(affordable))

    def fit(self, probe: Probe, draws: Sample, latents: Latents) -> SparseTriangle:
        order, steps = self.elimination, short_steps(draws)
        moved = np.zeros((self.colours.max() + 1, len(steps)), bool)
        moved[self.colours, latents.indices] = True
        moves, places = jnp.where(moved, steps, 0), (self.colours, order.rows, order.columns)

        def hessian(draws: Sample, count: int) -> Array:
            changes = probe.mean_changes(draws, moves, count)
            return _entries(changes, steps, latents.indices, latents.scales, *places)

        def change_along(number: int) -> Array:
            """The same draws on both sides cancel the noise."""
            ahead, behind = map(probe.sample, _shifted(draws.points, latents.governors, number))
            return hessian(ahead, 2) - hessian(behind, 2)

        mean = hessian(draws, 2 * int(np.clip(_NUM_PROBES // (2 * len(moved)), 1, 16)))
        changes = map(change_along, range(latents.governors.shape[1] if self.with_slopes else 0))
        coefficients = _coefficients(order, jnp.stack([mean, *changes], axis=1))
        targets, sources = (
            latents.start + x[order.entries[::-1]] for x in (order.columns, order.rows)
        )
        return SparseTriangle(Entries(targets, sources, coefficients))


@lightly_compiled
def _shifted(points: Array, governors: Array, number: int) -> tuple[Array, Array]:
    shift = governors[:, number] @ (points - points.mean(axis=0)) / len(points)
    return points[:2] + shift / 2, points[:2] - shift / 2


@lightly_compiled
def _entries(
    changes: Array,
    steps: Array,
    indices: Array,
    scales: Array,
    colours: Array,
    rows: Array,
    columns: Array,
) -> Array:
    """Return the Hessian's diagonal, and then its other entries."""
    rows, columns = (jnp.append(jnp.arange(len(colours)), x) for x in (rows, columns))
    pairs = (rows, columns), (columns, rows)
    halves = [changes[colours[b], indices[a]] / steps[indices[b]] for a, b in pairs]
    return (halves[0] + halves[1]) / 2 * scales[rows] * scales[columns]


@compiled
def _coefficients(order: Elimination, hessians: Array) -> Array:
    """From the mean Hessian and its changes, as columns, to the factor and its slopes."""
    mean, changes, size = hessians[:, :1], hessians[:, 1:], len(hessians) - len(order.rows)
    ridged = mean.at[size:].set(0) * jnp.asarray(_RIDGES, mean.dtype) + mean
    is_definite = factorise(order, *jnp.split(ridged, [size])).is_definite
    mean = ridged[:, jnp.argmax(is_definite), None]
    nudged = jnp.concatenate([mean, mean + _NUDGE * changes, mean - _NUDGE * changes], axis=1)
    factor = factorise(order, *jnp.split(nudged, [size]))
    lower = jnp.where(factor.is_definite, factor.lower, jnp.nan)
    ahead, behind = jnp.split(lower[:, 1:], 2, axis=1)
    both = jnp.concatenate([lower[:, :1], (ahead - behind) / (2 * _NUDGE)], axis=1)
    return -jnp.nan_to_num(both)[order.entries[::-1]]
