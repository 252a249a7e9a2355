"""A flow is a density whatever its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcopula._proposals.flow.architecture import design
from jaxcopula._proposals.flow.frame import Frame
from jaxcopula._runtime.numerics import student_t

SIZE = 9  # enough for blocks of several coordinates


@jax.jit(static_argnums=1)
def random_network(seed, size):
    upper = jnp.triu(jnp.ones((SIZE, SIZE))) + jnp.eye(SIZE)
    ones = jnp.ones(SIZE)
    frame = Frame(ones, 3 * ones, upper, jnp.linalg.inv(upper), SIZE * np.log(2))
    _, start, strides = design(frame, size)
    noise = jax.random.normal(jax.random.key(seed), strides.shape)
    return start._replace(weights=start.weights + 0.1 * strides * noise)


@jax.jit
def random_flow(seed):
    return random_network(seed, SIZE).cropped(SIZE)


@jax.jit
def padded_and_cropped(network, points):
    padded = jnp.pad(points, ((0, 0), (0, len(network.frame.centre) - SIZE)))
    return network.flow().log_prob(padded), network.cropped(SIZE).log_prob(points)


@given(st.integers(0, 2**31 - 1))
def test_spare_coordinates_change_nothing(seed):
    points = np.random.default_rng(seed).normal(size=(5, SIZE))
    padded, cropped = padded_and_cropped(random_network(seed, 16), points)
    assert np.isfinite(cropped).all()
    np.testing.assert_allclose(padded, cropped, rtol=1e-10)


@jax.jit
def by_change_of_variables(flow, spherical):
    def push(row):
        return flow.push(row[None], flow.inverse_matrices())[0]

    base = student_t.spherical_log_pdf(spherical @ spherical, SIZE, flow.degrees_of_freedom)
    expected = base - jnp.linalg.slogdet(jax.jacfwd(push)(spherical))[1]
    return flow.log_prob(push(spherical)[None])[0], expected


@given(st.integers(0, 2**31 - 1))
def test_the_density_is_that_of_the_sampler(seed):
    spherical = np.random.default_rng(seed).normal(size=SIZE)
    found, expected = by_change_of_variables(random_flow(seed), spherical)
    assert found == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.parametrize("dof", [0.5, 3.0, 40.0, 1e6])
def test_the_mixing_scales_are_those_of_a_t(dof):
    flow = jax.tree.map(lambda leaf: jnp.full((), dof), random_flow(0))
    probabilities = np.linspace(0.001, 0.999, 50)
    scales = jax.jit(type(flow).mixing_scales)(flow, probabilities)
    np.testing.assert_allclose(stats.chi2.cdf(dof / scales**2, dof), probabilities, atol=2e-4)
