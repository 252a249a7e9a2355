from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcopula._model.coordinates import LeafCoordinates

INF = np.inf
VECTOR, SCALAR = np.zeros(3), np.zeros(())


class Pair(NamedTuple):
    mean: object
    scale: object


def ends(position, bounds):
    """The lower and upper end of each flat coordinate."""
    lower, upper = [], []
    transforms = LeafCoordinates.build(position, bounds).transforms
    for leaf, transform in zip(jax.tree.leaves(position), transforms, strict=True):
        for found, end, missing in [(lower, transform.lower, -INF), (upper, transform.upper, INF)]:
            found.extend(np.broadcast_to(missing if end is None else end, leaf.shape).flat)
    return lower, upper


@pytest.mark.parametrize(
    ("position", "bounds", "expected"),
    [
        (VECTOR, (0, None), ([0, 0, 0], [INF] * 3)),
        (VECTOR, ([0, None, -1], [1, 2, INF]), ([0, -INF, -1], [1, 2, INF])),
        (VECTOR, [(0, 1), (None, 2), (-1, None)], ([0, -INF, -1], [1, 2, INF])),
        ({"a": SCALAR, "b": SCALAR}, {"b": (0, 1)}, ([-INF, 0], [INF, 1])),
        ({"a": SCALAR, "b": SCALAR}, (0, 1), ([0, 0], [1, 1])),
        ({"a": {"b": SCALAR, "c": SCALAR}}, {"a": {"c": (None, 3)}}, ([-INF] * 2, [INF, 3])),
        ((SCALAR, SCALAR), (None, (0, None)), ([-INF, 0], [INF, INF])),
        (Pair(SCALAR, SCALAR), {"scale": (0, None)}, ([-INF, 0], [INF, INF])),
        (Pair(SCALAR, SCALAR), Pair(None, (0, None)), ([-INF, 0], [INF, INF])),
    ],
)
def test_the_forms_of_bounds(position, bounds, expected):
    assert ends(position, bounds) == expected


@pytest.mark.parametrize(
    ("position", "bounds", "words"),
    [
        ({"scale": SCALAR}, {"sacle": (0, None)}, "names .'sacle'"),
        (VECTOR, (1, 0), "lower must be below upper"),
        (VECTOR, (np.nan, 1), "lower must be below upper"),
        (VECTOR, ([0, 0], None), "does not fit"),
        (VECTOR, [(0, 1)] * 2, "2 pairs"),
        (VECTOR, "positive", "Give .lower, upper."),
        (SCALAR, "simplex", r"use \(0, 1\)"),
        (np.zeros(2), ((0, 1), (2, 3)), "could be"),
        ((SCALAR,) * 3, [None, (0, 1)], "2 entries"),
    ],
)
def test_bad_bounds_are_explained(position, bounds, words):
    with pytest.raises(ValueError, match=words):
        LeafCoordinates.build(position, bounds)


MIXED = LeafCoordinates.build(
    {"box": np.zeros(4), "shares": np.zeros((2, 3))},
    {"box": ([None, 2, None, -1], [None, None, -3, 5]), "shares": "simplex"},
)


@jax.jit
def there_and_back(flat):
    def free_entries(flat):
        position = MIXED.constrain(flat)[0]
        return jnp.concatenate([position["box"], position["shares"][:, :-1].ravel()])

    position, log_jacobian = MIXED.constrain(flat)
    return MIXED.unconstrain(position), log_jacobian, jax.jacfwd(free_entries)(flat)


@given(arrays(float, 8, elements=st.floats(-8, 8)))
def test_transforms_invert_and_know_their_jacobians(flat):
    back, log_jacobian, jacobian = there_and_back(flat)
    np.testing.assert_allclose(back, flat, atol=1e-9)
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
