"""A step that makes latent variables uncorrelated, from the Cholesky factor of a sparse Hessian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcopula._proposals.latent.rotation import Latents
from jaxcopula._proposals.latent.sparse import Entries, SparseTriangle
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics.sparse_cholesky import (
    Elimination,
    analyse,
    colour_graph,
    factorise,
)
from jaxcopula._runtime.staging import compiled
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
        xp, order, steps = loops.arrays_for(draws), self.elimination, short_steps(draws)
        moved = np.zeros((self.colours.max() + 1, len(steps)), bool)
        moved[self.colours, latents.indices] = True
        every = np.arange(len(self.colours))
        rows, columns = np.append(every, order.rows), np.append(every, order.columns)

        def hessian(draws: Sample, count: int) -> Any:
            """Return the diagonal and then the entries, averaged over some draws."""
            changes = probe.mean_changes(draws, xp.where(moved, steps, 0), count)
            halves = [
                changes[self.colours[b], latents.indices[a]] / steps[latents.indices[b]]
                for a, b in ((rows, columns), (columns, rows))
            ]
            return (halves[0] + halves[1]) / 2 * latents.scales[rows] * latents.scales[columns]

        def change_along(scores: Any) -> Any:
            """The same draws on both sides cancel the noise."""
            shift = scores @ (draws.points - draws.points.mean(axis=0)) / len(scores)
            ahead, behind = (probe.sample(draws.points[:2] + x * shift) for x in (0.5, -0.5))
            return hessian(ahead, 2) - hessian(behind, 2)

        mean = hessian(draws, 2 * int(np.clip(_NUM_PROBES // (2 * len(moved)), 1, 16)))
        changes = [change_along(x) for x in latents.governors.T] if self.with_slopes else []
        coefficients = _coefficients(order, xp.stack([mean, *changes], axis=1))
        targets, sources = (
            latents.start + x[order.entries[::-1]] for x in (order.columns, order.rows)
        )
        return SparseTriangle(Entries(targets, sources, coefficients))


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
