"""How slowly the density falls beyond the outermost particles."""

import math
from typing import Any

import numpy as np

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._sampling.tempering.reference import Reference

# A light tail has an index of tens or hundreds. Below this one, a few particles miss some of it.
SLOW_TAIL = 8.0
_FACTOR, _LIGHTEST = 64.0, 100.0
_NUM_OUTERMOST, _NUM_IGNORED = 8, 2  # an image or two may land on another mode
_LEAST_SHARES = np.array([0, 0.25, 1])  # of a particle's largest offset, for a coordinate to move
NUM_TAIL_POINTS = _NUM_OUTERMOST * len(_LEAST_SHARES)


@np.errstate(all="ignore")
def tail_index(target: Target, reference: Reference, points: Any, values: Any) -> Any:
    """Return the least power of the distance with which the mass falls, in some direction.

    The outermost particles are moved many times as far from the prior's centre: in every
    coordinate, in those in which they stand out, and in one alone. Times the Jacobian, the density
    there over the density here is the ratio of the two masses. A Cauchy tail has the index 1.
    """
    xp = loops.arrays_for((target, points))
    points, values, centre, scale = map(xp.asarray, (points, values, *reference[:2]))
    offsets, highest = xp.abs(points - xp.mean(points, axis=0)) / scale, xp.max(values)
    outermost = xp.argsort(-xp.max(offsets, axis=1))[:_NUM_OUTERMOST]
    points, values, offsets = points[outermost], values[outermost], offsets[outermost]
    moves = offsets >= _LEAST_SHARES[:, None, None] * xp.max(offsets, axis=1, keepdims=True)
    images = xp.where(moves, centre + _FACTOR * (points - centre), points)
    far = evaluate_rows(target, images.reshape(NUM_TAIL_POINTS, -1), False)[0]
    far = far.reshape(moves.shape[:2])
    indices = (values - far) / math.log(_FACTOR) - xp.sum(moves, axis=2, dtype=values.dtype)
    # What is higher than every particle is no tail: it is a mode, or rounding.
    indices = xp.where(far < highest, xp.minimum(indices, _LIGHTEST), _LIGHTEST)
    return xp.min(xp.sort(indices, axis=1)[:, _NUM_IGNORED])
