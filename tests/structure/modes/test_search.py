"""The first search on its own: where it starts, and how it climbs."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcopula as jc
from jaxcopula._structure.modes.ascent import Ascent, Metric, ascend
from jaxcopula._structure.modes.search import Effort, Region, search


def climbed(log_density, starts, max_steps):
    target = jc.from_logdensity(log_density, np.zeros(1)).target
    return ascend(target, Ascent.begin(jnp.array(starts), Metric(np.ones(1)), max_steps))


def test_a_climb_leaves_an_exponential_wall_in_few_steps():
    climbs = climbed(lambda x: jnp.sum(2 * x - jnp.exp(x)), [[0.0], [40.0]], 40)
    assert climbs.arrived.all()
    np.testing.assert_allclose(climbs.ends.points, np.log(2), atol=0.02)


def test_a_climb_that_is_cut_short_reports_the_density_where_it_stopped():
    points, heights, slopes = climbed(lambda x: -jnp.sum(x**2) / 2, [[1.0], [1e5]], 3).ends
    np.testing.assert_allclose(heights, -(points[:, 0] ** 2) / 2)
    np.testing.assert_allclose(slopes, -points)


def test_a_far_skewed_mode_is_found_wherever_the_origin_lies():
    """Its basin is low, so the highest of the screened points all lie about the draws' own mode."""
    centres, scales = np.array([[0, -3, -2, -15, 11], [20, -2, 5, 2, -3]]), np.array([[1], [0.5]])

    def log_density(x, origin):
        z = (x + origin - centres) / scales
        return jax.nn.logsumexp(jnp.sum(2 * z - jnp.exp(jnp.minimum(z, 50)), axis=1))

    rng = np.random.default_rng(0)
    draws = centres[0] + np.log(rng.gamma(2, size=(4, 250, 5)))
    region, effort = Region(None, draws[0, :0], None), Effort.first(5, 10**6)
    for seed, origin in enumerate(rng.normal(0, 30, (30, 5))):
        target = jc.from_draws(log_density, draws - origin, 2, (origin,)).target
        peaks = search(jax.random.key(seed), target, draws - origin, region, effort).peaks
        found = np.asarray(peaks.points)[np.asarray(peaks.log_masses) > -10] + origin
        assert np.abs(found - centres[1] - np.log(2) / 2).max(axis=1).min() < 0.1
