"""Mass just past the ends of the draws, along the axes in which a fit has free margins.

Such a margin copies a cut in the draws so closely that few proposals land beyond it. So the
outermost draws are mirrored in the last one. A mirror keeps volumes, so the ratio of the densities
gives the mass on its far side, where there is no draw.
"""

from typing import Any

import numpy as np

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._pipeline.audit.tails import MISSED_MASS, MOST_BEYOND, as_share
from jaxcopula._proposals.family import Evaluated
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Findings

_OUTERMOST, _NUM_MIRRORED = 0.06, 16  # a share of the draws, and how many stand for it
_MOST_UNSEEN = 10.0  # effective draws that would have fallen there: a chance of 1 in 20,000


@np.errstate(all="ignore")
def audit_ends(
    target: Target, draws: Evaluated, axes: Any, found: Findings
) -> tuple[Findings, int]:
    """Points times `axes` are coordinates. Also return the number of evaluations."""
    xp, dimension = loops.arrays_for((target, draws, found)), len(axes)
    rows = xp.asarray(draws.chains).reshape(-1, dimension)
    axes, directions = (x.astype(rows.dtype) for x in (axes, np.linalg.inv(axes)))
    coordinates = rows @ axes
    ranks = ((np.arange(_NUM_MIRRORED) + 0.5) / _NUM_MIRRORED * _OUTERMOST * len(rows)).astype(int)
    order = xp.argsort(coordinates, axis=0)
    chosen = xp.stack([order[ranks], order[-1 - ranks]])  # (end, draw, axis)
    ends = xp.stack([xp.min(coordinates, axis=0), xp.max(coordinates, axis=0)])[:, None]
    moves = 2 * (ends - coordinates[chosen, np.arange(dimension)])
    images = (rows[chosen] + moves[..., None] * directions).reshape(-1, dimension)
    values = evaluate_rows(target, images, False)[0].reshape(chosen.shape)
    gains = xp.minimum(values - xp.ravel(draws.log_densities)[chosen], 0)
    mass = _OUTERMOST * xp.max(xp.mean(xp.nan_to_num(xp.exp(gains)), axis=1))
    is_cut = (mass > MOST_BEYOND) & (mass * found.values["effective_draws"] > _MOST_UNSEEN)
    beyond = xp.maximum(xp.asarray(found.values["mass_beyond"]), is_cut * as_share(mass))
    return MISSED_MASS.fires(is_cut, mass_beyond=beyond), len(images)
