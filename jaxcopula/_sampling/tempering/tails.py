"""How slowly the density falls beyond the outermost particles."""

import math
from typing import Any

import numpy as np

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._sampling.tempering.reference import Reference

HEAVIEST_TAIL = 2.5  # of a variance that is infinite, or nearly; a light one has tens or hundreds
_FACTOR, _LIGHTEST = 64.0, 100.0
_NUM_ENDS = 16  # particles that are at an end of some coordinate, or next to it
NUM_TAIL_POINTS = 3 * _NUM_ENDS


@np.errstate(all="ignore")
def tail_index(target: Target, reference: Reference, points: Any, values: Any) -> Any:
    """Return the least power of the distance with which the mass falls, in some direction.

    The particles at the ends of the widest coordinates are moved many times as far from the prior's
    centre: in that coordinate alone, in those in which they stand out, and in all. Times the
    Jacobian, the density there over the density here is the ratio of the two masses. A Cauchy tail
    has the index 1.
    """
    xp, dimension = loops.arrays_for((target, points)), points.shape[1]
    points, values, centre, scale = map(xp.asarray, (points, values, *reference[:2]))
    standard, (turns, is_top) = (points - centre) / scale, np.divmod(np.arange(_NUM_ENDS), 2)
    columns = xp.argsort(-xp.ptp(standard, axis=0))[turns % dimension]
    ends = xp.argsort(standard[:, columns], axis=0)
    ends = ends[np.where(is_top, ~(turns // dimension), turns // dimension), np.arange(_NUM_ENDS)]
    offsets = xp.abs(standard - xp.mean(standard, axis=0))[ends]
    is_own = xp.arange(dimension) == columns[:, None]
    stands_out = offsets >= xp.sum(offsets * is_own, axis=1, keepdims=True) / 4
    moves = xp.stack([is_own, stands_out, xp.ones_like(is_own)])
    images = xp.where(moves, centre + _FACTOR * (points[ends] - centre), points[ends])
    far = evaluate_rows(target, images.reshape(NUM_TAIL_POINTS, -1), False)[0].reshape(3, -1)
    indices = (values[ends] - far) / math.log(_FACTOR) - xp.sum(moves, axis=2, dtype=values.dtype)
    # A particle near the centre does not get far. What is higher than all of them is rounding.
    is_tail = (xp.abs(standard[ends, columns]) > 1) & (far < xp.max(values))
    return xp.min(xp.where(is_tail, xp.minimum(indices, _LIGHTEST), _LIGHTEST))
