"""Rules that act entry by entry, or reduce along axes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _divide(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b  # toward zero


def _integer_power(x: Any, *, y: int) -> Any:
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    return functools.reduce(np.multiply, [x] * y) if 0 < y <= 4 else x**y


def _round(x: Any, *, rounding_method: int) -> Any:
    to_even = np.rint(x)
    if rounding_method:
        return to_even
    return np.where(np.abs(x - to_even) == 0.5, x + np.sign(x) / 2, to_even)


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _convert(x: Any, *, new_dtype: Any) -> Any:
    if x.dtype.kind == "f" and new_dtype.kind in "iu":  # XLA saturates, where NumPy wraps
        limits, wide = np.iinfo(new_dtype), np.nan_to_num(x.astype(float))
        inside = np.clip(wide, limits.min, np.nextafter(limits.max + 1.0, 0)).astype(new_dtype)
        return np.where(wide >= limits.max, new_dtype.type(limits.max), inside)
    return (x.real if new_dtype.kind != "c" else x).astype(new_dtype, copy=False)


def _bitcast(x: Any, *, new_dtype: Any) -> Any:
    bits = np.ascontiguousarray(x).view(new_dtype)
    if new_dtype.itemsize > x.dtype.itemsize:
        return bits[..., 0]
    return bits.reshape(x.shape if new_dtype.itemsize == x.dtype.itemsize else (*x.shape, -1))


def _shift_right(x: Any, count: Any) -> Any:
    unsigned = f"u{x.dtype.itemsize}"
    return x.astype(unsigned, copy=False) >> count.astype(unsigned, copy=False)


def _sum(x: Any, *, axes: tuple[int, ...]) -> Any:
    # NumPy adds rows one after another, which would lose digits in float32.
    return np.add.reduce(x, tuple(axes), dtype=float if x.dtype.kind == "f" else None)


def _extreme(combine: np.ufunc, end: int) -> Callable[..., Any]:
    def rule(x: Any, *, axes: tuple[int, ...]) -> Any:
        if x.dtype.kind in "iu":
            start: Any = (np.iinfo(x.dtype).min, np.iinfo(x.dtype).max)[end]
        else:
            start = bool(end) if x.dtype == bool else (-np.inf, np.inf)[end]
        return combine.reduce(x, tuple(axes), initial=start)

    return rule


def _running(combine: np.ufunc) -> Callable[..., Any]:
    def rule(x: Any, *, axis: int, reverse: bool) -> Any:
        flipped = (axis,) * reverse
        return np.flip(combine.accumulate(np.flip(x, flipped), axis), flipped)

    return rule


def _sort(*operands: Any, dimension: int, num_keys: int) -> list[Any]:
    if len(operands) == 1:
        return [np.sort(operands[0], dimension)]
    order = np.lexsort(operands[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in operands]


def _top(x: Any, *, k: int, axis: int) -> list[Any]:
    """Of equal values the first come first, and NaN is the largest."""
    last = x.shape[axis] - 1
    order = last - np.flip(np.argsort(np.flip(x, axis), axis, kind="stable"), axis)
    order = np.take(order, range(k), axis)
    return [np.take_along_axis(x, order, axis), order]


_NAMED_ALIKE = "abs ceil cos exp exp2 expm1 floor log log1p log2 nextafter real imag sign sin sqrt"

RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in f"{_NAMED_ALIKE} square tan sinh cosh tanh".split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "atan", "atan2", "asinh")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "digamma")},
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide},
    **{"rem": np.fmod, "neg": np.negative, "max": np.maximum, "min": np.minimum, "pow": np.power},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"logistic": special.expit, "erf_inv": special.erfinv, "lgamma": special.gammaln},
    "regularized_incomplete_beta": special.betainc,
    "lt_to": lambda a, b: (a < b) | ((a == a) & (b != b)),  # in the order of a sort: NaN is last
    "le_to": lambda a, b: (a <= b) | (b != b),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: functools.reduce(lambda y, term: y * x + term, terms[::-1]),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "integer_pow": _integer_power,
    "round": _round,
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "shift_left": np.left_shift,
    "shift_right_logical": _shift_right,
    "reduce_sum": _sum,
    "reduce_max": _extreme(np.maximum, 0),
    "reduce_min": _extreme(np.minimum, 1),
    "reduce_prod": lambda x, *, axes: np.multiply.reduce(x, tuple(axes)),
    "reduce_and": lambda x, *, axes: np.bitwise_and.reduce(x, tuple(axes)),
    "reduce_or": lambda x, *, axes: np.bitwise_or.reduce(x, tuple(axes)),
    "argmax": lambda x, *, axes: np.argmax(x, *axes),
    "argmin": lambda x, *, axes: np.argmin(x, *axes),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "cummax": _running(np.maximum),
    "cumlogsumexp": _running(np.logaddexp),
    "sort": _sort,
    "top_k": _top,
}
