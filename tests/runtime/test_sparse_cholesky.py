import jax
import numpy as np
import pytest
from scipy import sparse

from jaxcopula._runtime.numerics.sparse_cholesky import (
    analyse,
    colour_graph,
    factorise,
    solve_lower,
    solve_upper,
)

LINE = sparse.eye_array(7, k=1)
GRAPHS = {
    "no edges": sparse.csr_array((5, 5)),
    "a field": sparse.kronsum(LINE, LINE),
    "dense": sparse.csr_array(np.tri(6, k=-1)),
}


def symmetric(graph):
    return sparse.csr_array(graph + graph.T).astype(bool)


@pytest.mark.parametrize("name", GRAPHS)
def test_it_solves_and_gives_the_determinant_as_numpy_does(name):
    graph, rng = symmetric(GRAPHS[name]), np.random.default_rng(0)
    size, order = graph.shape[0], analyse(graph)
    links = graph.toarray() * rng.normal(size=(3, size, size))
    links = links + links.swapaxes(1, 2)
    matrices = links + (np.abs(links).sum(axis=2, keepdims=True) + 0.1) * np.eye(size)
    right = rng.normal(size=(size, 3))

    @jax.jit
    def solved(matrices):
        diagonal = matrices[:, np.arange(size), np.arange(size)].T
        factor = factorise(order, diagonal, matrices[:, order.rows, order.columns].T)
        return factor, solve_upper(order, factor, solve_lower(order, factor, right) / factor.pivots)

    factor, solution = jax.device_get(solved(matrices))
    np.testing.assert_allclose(solution.T, np.linalg.solve(matrices, right.T[..., None])[..., 0])
    np.testing.assert_allclose(np.log(factor.pivots).sum(axis=0), np.linalg.slogdet(matrices)[1])
    assert factor.is_definite.all() and not np.any(solved(-matrices)[0].is_definite)


def test_a_chain_needs_three_colours_and_few_rounds():
    graph = symmetric(sparse.eye_array(4000, k=1))
    assert colour_graph(graph).max() == 2
    assert len(analyse(graph).entries) < 200
