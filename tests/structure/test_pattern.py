"""Structure is found from gradients alone. These densities run on the host, so nothing compiles."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from jaxcopula._model.target import HostTarget
from jaxcopula._proposals.latent.factor import SparseFactor
from jaxcopula._proposals.latent.rotation import Latents
from jaxcopula._proposals.latent.sparse import Entries
from jaxcopula._structure.axes import bending_axes
from jaxcopula._structure.description import describe_pattern
from jaxcopula._structure.pattern import find_pattern
from jaxcopula._structure.probe import Probe


class Gradients(HostTarget):
    def __init__(self, function):
        self.function = function

    def log_densities(self, points):
        return np.zeros(len(points))

    def log_densities_and_gradients(self, points):
        return self.log_densities(points), self.function(points)


def probed(links, shared=()):
    """A normal whose precision has these links, and full rows for the shared parameters."""
    full = sparse.lil_array(links.shape)
    full[list(shared)] = 0.01
    links = sparse.triu(links + full + full.T, 1)
    links += links.T
    precision = (sparse.diags_array(1 + links.sum(axis=0)) - links).tocsr()
    probe = Probe(Gradients(lambda points: -points @ precision))
    points = np.random.default_rng(0).normal(size=(40, links.shape[0]))
    return probe, probe.sample(points), precision


@settings(max_examples=10)
@given(st.integers(150, 3000), st.integers(0, 5), st.integers(0, 2**32 - 1))
def test_any_sparse_graph_and_its_shared_parameters_are_found(size, num_shared, seed):
    rng = np.random.default_rng(seed)
    shared = np.sort(rng.choice(size, num_shared, replace=False))
    links = sparse.random_array((size, size), density=3 / size, rng=rng).astype(bool) * 0.5
    probe, draws, precision = probed(links, shared)
    pattern = find_pattern(probe, draws)
    np.testing.assert_array_equal(pattern.shared, shared)
    truth = set(
        zip(*sparse.triu(precision[pattern.latent][:, pattern.latent], 1).nonzero(), strict=True)
    )
    found = set(zip(*sparse.triu(pattern.graph).nonzero(), strict=True))
    assert truth <= found
    assert len(found - truth) <= 0.01 * len(truth)  # a spare link costs only time


def test_the_cost_does_not_grow_with_the_dimension_and_sites_are_named():
    pairs = sparse.kron(sparse.eye_array(10_001), [[0, 1], [0, 0]]).tocsr()
    probe, draws, _ = probed(pairs, [0, 1])
    pattern = find_pattern(probe, draws)
    assert probe.num_gradients <= 40 + 2048
    names = ["mean", "scale", *(f"effects[{index // 2}, {index % 2}]" for index in range(20_000))]
    assert describe_pattern(pattern, names) == (
        "Given 2 shared parameters ('mean', 'scale'), the 20,000 latent variables ('effects') "
        "fall into 10,000 independent clusters of 2."
    )


def test_a_dense_hessian_has_no_pattern():
    assert find_pattern(*probed(sparse.csr_array(np.ones((300, 300))))[:2]) is None


def test_the_sparse_step_makes_a_field_uncorrelated():
    line = sparse.eye_array(12, k=1)
    probe, draws, precision = probed(sparse.kronsum(line, line).tocsr())
    pattern = find_pattern(probe, draws)
    assert "bandwidth of 12" in describe_pattern(pattern, [f"u[{i}]" for i in range(144)])
    latents = Latents(pattern.latent, np.ones(144), 0, None)
    step = jax.device_get(SparseFactor.of(pattern.graph, False).fit(probe, draws, latents))
    colouring = np.eye(144)
    for entries in map(Entries._make, zip(*step.entries, strict=True)):
        terms = entries.coefficients * colouring[entries.sources]
        np.add.at(colouring, entries.targets, terms)
    white = colouring.T @ precision @ colouring
    np.testing.assert_allclose(white - np.diag(np.diag(white)), 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_axes_of_thin_ridges_are_found_under_any_linear_map(seed):
    rng = np.random.default_rng(seed)
    mixing = stats.ortho_group.rvs(8, random_state=rng) * rng.uniform(0.1, 10, 8)

    def gradient(points):
        roots, leaves = np.split(points @ mixing, 2, axis=1)
        pull = (roots**2 - leaves) / 0.05**2
        return np.hstack([-roots - 2 * roots * pull, pull]) @ mixing.T

    roots = rng.normal(size=(500, 4))
    points = np.hstack([roots, rng.normal(roots**2, 0.05)]) @ np.linalg.inv(mixing)
    probe = Probe(Gradients(gradient))
    axes = bending_axes(probe, probe.sample(points))
    assert axes.num_bending == 4
    correlations = np.corrcoef(roots.T, (points @ axes.whitening[:, :4]).T)[:4, 4:]
    np.testing.assert_allclose(np.abs(correlations).max(axis=1), 1, atol=1e-6)
