"""Rules for products and factorisations. As in XLA, one that fails gives NaN and does not raise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import FftType
from scipy import linalg


def _dot(a: Any, b: Any, *, dimension_numbers: Any, preferred_element_type: Any) -> Any:
    def as_matrices(x: Any, summed: Any, batch: Any) -> tuple[Any, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        x = x.astype(preferred_element_type or x.dtype, copy=False)
        return x.transpose(*batch, *free, *summed).reshape(sizes), [x.shape[axis] for axis in free]

    summed, batch = dimension_numbers
    (left, rows), (right, columns) = map(as_matrices, (a, b), summed, batch)
    shape = [a.shape[axis] for axis in batch[0]] + rows + columns
    return (left @ right.swapaxes(1, 2)).reshape(shape)


def _each(function: Callable[..., Any], signature: str, *matrices: Any) -> Any:
    if matrices[0].ndim == 2:
        return function(*matrices)
    return np.vectorize(function, signature=signature)(*matrices)


def _cholesky(matrix: Any) -> Any:
    factor, failure = linalg.get_lapack_funcs("potrf", [matrix])(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failure else factor


def _eigh(matrix: Any, lower: bool) -> tuple[Any, Any]:
    solver = linalg.get_lapack_funcs("syevd", [matrix])
    values, vectors, failure = solver(np.nan_to_num(matrix), lower=lower)
    failed = failure or not np.isfinite(matrix).all()
    return (vectors * np.nan, values * np.nan) if failed else (vectors, values)


def _lu(matrix: Any) -> tuple[Any, Any, Any]:
    factors, pivots, _ = linalg.get_lapack_funcs("getrf", [matrix])(matrix)
    order = np.arange(len(matrix))
    for row, pivot in enumerate(pivots):
        order[row], order[pivot] = order[pivot], order[row]
    return factors, pivots, order


def _qr(x: Any, *, full_matrices: bool) -> Any:
    mode = "full" if full_matrices else "economic"
    return _each(
        functools.partial(linalg.qr, mode=mode, check_finite=False), "(m,n)->(m,k),(k,n)", x
    )


def _triangular_solve(
    a: Any, b: Any, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Any:
    def solve(a: Any, b: Any) -> Any:
        options = {"lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
        return linalg.get_blas_funcs("trsm", [a, b])(1, a, b, side=not left_side, **options)

    return _each(solve, "(k,k),(m,n)->(m,n)", a, b)


def _fft(x: Any, *, fft_type: FftType, fft_lengths: tuple[int, ...]) -> Any:
    transform = getattr(np.fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, range(-len(fft_lengths), 0))


RULES: dict[str, Callable[..., Any]] = {
    "dot_general": _dot,
    "cholesky": lambda x: _each(_cholesky, "(n,n)->(n,n)", x),
    "eigh": lambda x, *, lower: _each(lambda one: _eigh(one, lower), "(n,n)->(n,n),(n)", x),
    "lu": lambda x: _each(_lu, "(m,n)->(m,n),(k),(m)", x),
    "qr": _qr,
    "triangular_solve": _triangular_solve,
    "fft": _fft,
}
