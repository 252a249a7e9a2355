"""A flow is a density whatever its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcopula._fitting.architecture import Architecture
from jaxcopula._fitting.scores import Frame
from jaxcopula._numerics import student_t

SIZE = 9  # enough for blocks of several coordinates


@jax.jit
def random_flow(seed):
    upper = jnp.triu(jnp.ones((SIZE, SIZE))) + jnp.eye(SIZE)
    ones = jnp.ones(SIZE)
    architecture = Architecture(
        Frame(ones, 3 * ones, upper, jnp.linalg.inv(upper), SIZE * np.log(2))
    )
    noise = jax.random.normal(jax.random.key(seed), architecture.start.shape)
    return architecture.flow(architecture.start + 0.1 * architecture.strides * noise)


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
