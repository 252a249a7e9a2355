"""Invariants of the estimators, over generated problems of one shape."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.problems import BRIDGES, CORRELATED, ESTIMATORS, Problem, estimate

few = settings(max_examples=5)
families = st.sampled_from(["log_gamma", "student"])
locations = arrays(float, 3, elements=st.floats(-1e3, 1e3))
scales = arrays(float, 3, elements=st.floats(-6, 6)).map(lambda powers: 10**powers)
shears = arrays(float, (3, 3), elements=st.floats(-3, 3))
orders = st.permutations(range(3))


@functools.cache
def original(method, family):
    return estimate(method, Problem(family, 0, CORRELATED).posterior())


def difference(method, family, matrix, location=0.0):
    """How far an estimate moves when x becomes location + matrix @ x, and its standard error."""
    before = original(method, family)
    after = estimate(method, Problem(family, location, matrix @ CORRELATED).posterior())
    change = abs(float(after.log_evidence - before.log_evidence))
    return change, np.hypot(before.std_error, after.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("method", ESTIMATORS)
@few
@given(families, locations, scales)
def test_the_units_of_each_parameter_do_not_matter(method, family, location, scale):
    change, error = difference(method, family, np.diag(scale), location * scale)
    # Training amplifies rounding; every other fit is equivariant to many digits.
    assert change <= (4 * error if method == "evidence" else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", *BRIDGES])
@few
@given(families, locations, scales, shears)
def test_an_affine_change_of_variables_does_not_matter(method, family, location, scale, shear):
    matrix = np.diag(scale) @ (np.eye(3) + np.tril(shear, -1)) @ (np.eye(3) + np.triu(shear, 1))
    change, error = difference(method, family, matrix, location * scale)
    assert change <= (4 * error if method in BRIDGES else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ESTIMATORS)
@few
@given(families, orders)
def test_the_order_of_the_parameters_does_not_matter(method, family, order):
    change, error = difference(method, family, np.eye(3)[order])
    assert change <= (4 * error if method in BRIDGES else 1e-5)
