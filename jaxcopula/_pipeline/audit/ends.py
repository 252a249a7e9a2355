"""Mass just past the ends of the draws, along the axes in which a fit has free margins.

Such a margin copies a cut in the draws so closely that few proposals land beyond it. So the
outermost draws are mirrored in the last one. A mirror keeps volumes, so the ratio of the densities
gives the mass on its far side, where there is no draw.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._pipeline.audit.tails import MISSED_MASS, MOST_BEYOND, as_share
from jaxcopula._proposals.family import Evaluated
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.staging import lightly_compiled

_OUTERMOST, _NUM_MIRRORED = 0.06, 16  # a share of the draws, and how many stand for it
_MOST_UNSEEN = 10.0  # effective draws that would have fallen there: a chance of 1 in 20,000


def audit_ends(
    target: Target, draws: Evaluated, axes: Array, found: Findings
) -> tuple[Findings, int]:
    """Points times `axes` are coordinates. Also return the number of evaluations."""
    images, heights = _mirrored(draws.chains, draws.log_densities, axes)
    values = evaluate_rows(target, images, False)[0]
    known = found.values["effective_draws"], found.values["mass_beyond"]
    return _judged(values, heights, *known), len(images)


@lightly_compiled
def _mirrored(chains: Array, log_densities: Array, axes: Array) -> tuple[Array, Array]:
    rows = chains.reshape(-1, len(axes))
    axes, directions = (x.astype(rows.dtype) for x in (axes, jnp.linalg.inv(axes)))
    coordinates = rows @ axes
    ranks = ((np.arange(_NUM_MIRRORED) + 0.5) / _NUM_MIRRORED * _OUTERMOST * len(rows)).astype(int)
    outermost = jax.lax.top_k(jnp.stack([-coordinates.T, coordinates.T]), ranks[-1] + 1)[1]
    chosen = outermost[..., ranks].swapaxes(1, 2)  # (end, draw, axis)
    ends = jnp.stack([jnp.min(coordinates, axis=0), jnp.max(coordinates, axis=0)])[:, None]
    moves = 2 * (ends - coordinates[chosen, np.arange(len(axes))])
    images = rows[chosen] + moves[..., None] * directions
    return images.reshape(-1, len(axes)), log_densities.ravel()[chosen]


@lightly_compiled
def _judged(values: Array, heights: Array, effective_draws: Array, beyond: Array) -> Findings:
    gains = jnp.minimum(values.reshape(heights.shape) - heights, 0)
    mass = _OUTERMOST * jnp.max(jnp.mean(jnp.nan_to_num(jnp.exp(gains)), axis=1))
    is_cut = (mass > MOST_BEYOND) & (mass * effective_draws > _MOST_UNSEEN)
    return MISSED_MASS.fires(is_cut, mass_beyond=jnp.maximum(beyond, is_cut * as_share(mass)))
