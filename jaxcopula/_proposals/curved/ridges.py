"""Finding which coordinates follow curves in which others, by forward selection."""

import graphlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.curved.density import NUM_CURVES, Ridges, curves

# Twice the log likelihood that a term must gain. Chance seldom gives as much.
_MIN_GAIN = 18.0
_MAX_TERMS = 200


class Terms(NamedTuple):
    """The curves that shift each coordinate. Their coefficients are left to each data set."""

    children: np.ndarray
    chosen: np.ndarray  # (child, term): columns of `curves`, padded with -1
    levels: np.ndarray  # as in `Ridges`

    def fit(self, standard: Array) -> Ridges:
        dimension, terms = standard.shape[1], curves(standard)
        terms = terms - terms.mean(axis=0)
        norms = jnp.linalg.norm(terms, axis=0) + 1e-30

        def coefficients(item: tuple[Array, Array]) -> Array:
            child, chosen = item
            design = jnp.where(chosen >= 0, terms[:, chosen] / norms[chosen], 0)
            # The ridge settles the padding, and bumps that no draw reaches.
            ridge = jnp.diag(jnp.where(chosen >= 0, 1e-6, 1).astype(design.dtype))
            basis, triangle = jnp.linalg.qr(jnp.concatenate([design, ridge]))
            solution = jnp.linalg.solve(triangle, standard[:, child] @ basis[: len(design)])
            return (
                (np.arange(len(norms))[:, None] == chosen).astype(design.dtype) @ solution / norms
            )

        fitted = jax.lax.map(coefficients, (self.children, self.chosen))
        matrix = fitted.T @ np.eye(dimension, dtype=standard.dtype)[self.children]
        return Ridges(matrix, self.levels, int(self.levels.max()))  # type: ignore[arg-type]


def select_terms(standard: np.ndarray, num_parents: int) -> Terms | None:
    """Only the first `num_parents` coordinates may shape others. None if nothing is curved."""
    count, dimension = standard.shape
    terms = np.array(curves(standard[:, :num_parents]), np.float64)
    terms -= terms.mean(axis=0)
    terms /= np.linalg.norm(terms, axis=0) + 1e-30
    centred = standard - standard.mean(axis=0)
    gram, products, squares = terms.T @ terms, terms.T @ centred, np.sum(centred**2, axis=0)
    owners, selected = np.repeat(np.arange(num_parents), NUM_CURVES), {}
    levels, settled = np.zeros(dimension, int), np.zeros(dimension, bool)
    for child in [*_parents_first(gram, products, squares, count), *range(num_parents, dimension)]:
        if chosen := _select(gram, products[:, child], squares[child], settled[owners], count):
            selected[child], levels[child] = chosen, 1 + levels[owners[chosen]].max()
        settled[child] = True
    if not selected:
        return None
    width = max(map(len, selected.values()))
    padded = [chosen + [-1] * (width - len(chosen)) for chosen in selected.values()]
    return Terms(np.array(list(selected)), np.array(padded), levels)


def _parents_first(
    gram: np.ndarray, products: np.ndarray, squares: np.ndarray, count: int
) -> list[int]:
    """An order that keeps the strongest pairwise dependences pointing forward."""
    size = len(gram) // NUM_CURVES
    shares = np.zeros((size, size))
    for parent in range(size):
        own = slice(parent * NUM_CURVES, (parent + 1) * NUM_CURVES)
        solution = np.linalg.solve(gram[own, own] + 1e-9 * np.eye(NUM_CURVES), products[own, :size])
        shares[parent] = np.sum(solution * products[own, :size], axis=0) / squares[:size]
    reaches = np.eye(size, dtype=bool)
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(size), ()))
    for place in np.argsort(-shares, axis=None):
        parent, child = divmod(int(place), size)
        if count * shares[parent, child] < NUM_CURVES + 2 * _MIN_GAIN:
            break
        if not reaches[child, parent]:
            sorter.add(child, parent)
            reaches |= reaches[:, parent, None] & reaches[child]
    return list(sorter.static_order())


def _select(
    gram: np.ndarray, products: np.ndarray, squares: float, allowed: np.ndarray, count: int
) -> list[int]:
    """Add the best term, up to the last that gains enough. Some gain only after others are in."""
    limit = min(_MAX_TERMS, count // 8)
    factor, left = np.zeros((limit, len(gram))), allowed.astype(float)
    products, chosen, num_kept = products.copy(), list[int](), 0
    while len(chosen) < min(limit, 2 * num_kept + 3):
        gains = np.where(left > 1e-9, products**2 / np.maximum(left, 1e-9), 0)
        best = int(np.argmax(gains))
        if not 0 < gains[best] < squares:
            break
        row = (gram[best] - factor[: len(chosen), best] @ factor[: len(chosen)]) / np.sqrt(
            left[best]
        )
        products -= row * products[best] / np.sqrt(left[best])
        factor[len(chosen)], left = row, left - row**2
        chosen.append(best)
        squares -= gains[best]
        if count * gains[best] > _MIN_GAIN * squares:
            num_kept = len(chosen)
    return chosen[:num_kept]
