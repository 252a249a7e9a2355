"""Factorising many symmetric matrices that share one sparse pattern, as P = L D L'.

The pattern is analysed once, on the host. The arithmetic is then a fixed list of updates, which
runs inside `jit`. In every array the last axis runs over the matrices.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

_MOST_UPDATES = 8_000_000
_ROUND_OVERHEAD = 8  # in entries


class Elimination(NamedTuple):
    """The entries of L below its diagonal, and the order of the work on them.

    The last entry is a spare, which stays zero and pads the rounds.
    """

    rows: Any  # (entry,)
    columns: Any
    is_edge: Any  # false where the entry of P is zero, and that of L fills in
    entries: Any  # (round, width): no entry waits for one of its own round or a later one
    updates: Any  # (round, 3, width): a target and two sources, as places in [diagonal, entries]


class Factor(NamedTuple):
    pivots: Array  # (variable, matrix): D, with any that is negative made positive
    lower: Array  # (entry, matrix)
    is_definite: Array  # (matrix,)


def analyse(graph: sparse.csr_array, most_fill: int | None = None) -> Elimination | None:
    """Choose an order of elimination, or return None if it would take too much work.

    Each level takes as many unconnected variables of low degree as it can. A chain then needs a
    logarithmic number of levels, where plain minimum degree would take its links one at a time.
    With `most_fill`, variables with that many neighbours gain no more, and the factor is inexact.
    """
    size = graph.shape[0]
    left = {
        index: set(graph.indices[start:stop].tolist())
        for index, (start, stop) in enumerate(itertools.pairwise(graph.indptr))
    }
    levels, below, level, work = np.zeros(size, int), {}, 0, 0
    while left:
        most, blocked = 1.25 * min(map(len, left.values())) + 1, set[int]()
        for index in sorted(left, key=lambda index: len(left[index])):
            if index not in blocked and len(left[index]) <= most:
                levels[index], below[index] = level, left.pop(index)
                blocked |= below[index]
                filled = {x for x in below[index] if len(left[x]) < (most_fill or size)}
                for other in below[index]:
                    left[other] |= filled if other in filled else set()
                    left[other] -= {index, other}
                if (work := work + len(below[index]) ** 2 // 2) > _MOST_UPDATES:
                    return None
        level += 1
    counts = np.array([len(rows) for rows in below.values()])
    rows = np.array([*itertools.chain(*below.values()), 0], np.int32)
    columns = np.append(np.repeat(list(below), counts), 0).astype(np.int32)
    entries, every = np.arange(len(rows) - 1, dtype=np.int32), np.arange(size)
    # Every pair of entries in a column updates one place. A place is stored as one more than it is.
    places = sparse.csr_array((size + entries + 1, (rows[:-1], columns[:-1])), shape=graph.shape)
    places = (places + places.T + sparse.csr_array((every + 1, (every, every)))).tocsr()
    num_later = np.repeat(np.cumsum(counts), counts) - entries
    first = np.repeat(entries, num_later)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(num_later) - num_later, num_later)
    targets = places[rows[first], rows[second]] - 1 if len(first) else first
    updates = np.stack([targets, size + first, size + second], axis=1)[targets >= 0].astype(
        np.int32
    )
    return Elimination(
        rows,
        columns,
        np.asarray(graph[rows, columns], bool),
        _in_rounds(levels[columns[:-1]], entries, len(entries)),
        _in_rounds(levels[columns[updates[:, 1] - size]], updates, size + len(entries)).swapaxes(
            1, 2
        ),
    )


def _in_rounds(levels: np.ndarray, items: np.ndarray, padding: Any) -> np.ndarray:
    """Pack items into (round, width, ...) so that each round has one level, the lowest first."""
    counts = np.unique(levels, return_counts=True)[1]
    width = min(2 ** np.arange(16), key=lambda w: np.sum(-(-counts // w)) * (w + _ROUND_OVERHEAD))
    spare = -counts % width
    packed = np.full((len(items) + spare.sum(), *items.shape[1:]), padding, items.dtype)
    slots = np.arange(len(items)) + np.repeat(np.cumsum(spare) - spare, counts)
    packed[slots] = items[np.argsort(levels, stable=True)]
    return packed.reshape(len(packed) // width, width, *items.shape[1:])


def colour_graph(graph: sparse.csr_array) -> np.ndarray:
    """Colour the variables so that two of one colour have no neighbour in common.

    Moving all of a colour at once then shows each of their columns of the Hessian.
    """
    graph = (graph + sparse.eye_array(graph.shape[0], dtype=bool)).tocsr()
    conflicts, colours = graph @ graph, np.full(graph.shape[0], -1, np.int32)
    for index, (start, stop) in enumerate(itertools.pairwise(conflicts.indptr)):
        taken = set(colours[conflicts.indices[start:stop]].tolist())
        colours[index] = next(colour for colour in itertools.count() if colour not in taken)
    return colours


def factorise(order: Elimination, diagonal: Array, entries: Array) -> Factor:
    size = len(diagonal)

    def update(values: Array, places: Array) -> tuple[Array, None]:
        pivots = jnp.abs(_taken(values, _taken(order.columns, places[1] - size)))
        products = _taken(values, places[1]) / pivots * _taken(values, places[2])
        return values.at[places[0]].add(-products, mode="promise_in_bounds"), None

    values = jnp.concatenate([diagonal, jnp.where(order.is_edge[:, None], entries, 0)])
    values = jax.lax.scan(update, values, order.updates)[0]
    pivots = jnp.abs(values[:size])
    lower = (values[size:] / _taken(pivots, order.columns)).at[-1].set(0)
    return Factor(pivots, lower, jnp.all(values[:size] > 0, axis=0))


def solve_lower(order: Elimination, factor: Factor, right: Array) -> Array:
    """Solve L x = right."""
    return _substitute(order.entries, order.rows, order.columns, factor.lower, right)


def solve_upper(order: Elimination, factor: Factor, right: Array) -> Array:
    """Solve L' x = right."""
    return _substitute(order.entries[::-1], order.columns, order.rows, factor.lower, right)


def _substitute(rounds: Array, targets: Array, sources: Array, lower: Array, x: Array) -> Array:
    def subtract(x: Array, entries: Array) -> tuple[Array, None]:
        terms = _taken(lower, entries) * _taken(x, _taken(sources, entries))
        return x.at[_taken(targets, entries)].add(-terms, mode="promise_in_bounds"), None

    return jax.lax.scan(subtract, x, rounds)[0]


def _taken(values: Any, places: Array) -> Array:
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds")
