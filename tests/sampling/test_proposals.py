"""The point set that every block of proposals shares."""

import numpy as np
import pytest

from jaxcopula._sampling.bridge.proposals import _point_set


@pytest.mark.parametrize("dimension", [7, 1500])
def test_however_it_is_shifted_each_column_has_one_point_in_each_stratum(dimension):
    shifts = np.random.default_rng(0).integers(2**32, size=dimension, dtype=np.uint32)
    strata = (_point_set(64, dimension) ^ shifts) >> 26
    assert (np.sort(strata, axis=0) == np.arange(64)[:, None]).all()
