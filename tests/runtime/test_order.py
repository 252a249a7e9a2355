import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import rankdata

from jaxcopula._runtime.numerics import order

sort, ranks = jax.jit(order.sort), jax.jit(order.ranks)
kth_smallest = jax.jit(order.kth_smallest, static_argnums=2)
numbers = st.floats(allow_nan=False, allow_subnormal=False, width=32)


@given(arrays(np.float32, (2, 17), elements=numbers), st.sampled_from([np.float32, np.float64]))
def test_sort_matches_numpy(values, dtype):
    np.testing.assert_array_equal(sort(values.astype(dtype)), np.sort(values))


@given(arrays(float, (2, 17), elements=st.integers(-3, 3)))
def test_ties_share_their_middle_rank(values):
    np.testing.assert_array_equal(ranks(values, np.sort(values)), rankdata(values, axis=1) // 1 - 1)


@given(arrays(float, 17, elements=st.floats(-1e3, 1e3)), st.floats(0, 1))
def test_quantile_matches_numpy(values, probability):
    found = order.quantile(np.sort(values), probability)
    np.testing.assert_allclose(found, np.quantile(values, probability), atol=1e-9)


@given(arrays(float, 17, elements=st.floats(1e-9, 1e9)), st.integers(1, 17))
def test_kth_smallest_matches_a_sort(values, k):
    np.testing.assert_allclose(kth_smallest(values, k, 30), np.sort(values)[k - 1], rtol=1e-6)
