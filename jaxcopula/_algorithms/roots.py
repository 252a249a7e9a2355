"""Cholesky's factor of a small matrix, and its inverse, with no call of LAPACK.

A batch of such calls can deadlock a CPU, and costs more to launch than these matrices do to factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LEAST_PIVOT = 1e-6  # of its diagonal entry


def diagonals(matrices: Array) -> Array:
    """This is `jnp.diagonal` of the last two axes, in a fifth of the operations to compile."""
    return jnp.sum(jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0), axis=-1)


def roots(matrix: Array) -> tuple[Array, Array]:
    """Return the lower triangular L of `matrix = L L'`, and its inverse.

    A negative pivot counts as its size, so a saddle gets the shape of a peak that is as sharp.
    """
    size, places = len(matrix), jnp.arange(len(matrix))
    floors = _LEAST_PIVOT * jnp.abs(diagonals(matrix)) + jnp.finfo(matrix.dtype).tiny

    def eliminate(index: Array, rows: Array) -> Array:
        row = rows[index]
        row /= jnp.sqrt(jnp.maximum(jnp.abs(row[index]), floors[index]))
        row = row.at[index].set(jnp.maximum(jnp.abs(row[index]), jnp.sqrt(floors[index])))
        below = jnp.where(places > index, row[:size], 0)
        return jnp.where(places[:, None] == index, row, rows - below[:, None] * row)

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    both = jax.lax.fori_loop(0, size, eliminate, both)
    return jnp.triu(both[:, :size]).T, both[:, size:]
