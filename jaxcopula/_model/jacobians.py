"""The Jacobian of a TFP bijector, for a density of the value's free entries.

A Dirichlet's density is that of all its entries but one, and an LKJ matrix's that of its entries
below the diagonal. Where a bijector has more outputs than inputs, TFP's own Jacobian may be for
another measure, such as surface area. A sampler does not notice a constant, but the evidence does.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.staging import is_concrete

_LAST_RESORT = 1e-3  # the weight of an entry that should count as free only if no other will do


class _Measure(NamedTuple):
    free_entries: Any  # their flat indices in one event
    excess: float | None  # of TFP's Jacobian over theirs, if that is the same everywhere


def log_jacobian(bijector: Any, free: Array) -> Array:
    """The log determinant, summed over any batch axes."""
    own = own_log_jacobian(bijector, free)
    if not adds_entries(bijector, free.shape):
        return own
    # TFP's private wrappers only repeat a bijector, and one copy at a time is far cheaper.
    while type(bijector).__name__.startswith("_") and hasattr(bijector, "bijector"):
        bijector = bijector.bijector
    measure = _measure(bijector, free.shape, free.dtype)
    if measure.excess is not None:
        return own - measure.excess
    return _log_determinant(_jacobians(bijector, free), measure.free_entries)


def own_log_jacobian(bijector: Any, free: Array) -> Array:
    return jnp.sum(bijector.forward_log_det_jacobian(free, event_ndims=free.ndim))


def adds_entries(bijector: Any, free_shape: tuple[int, ...]) -> bool:
    return math.prod(bijector.forward_event_shape(free_shape)) > math.prod(free_shape) > 0


def _measure(bijector: Any, shape: tuple[int, ...], dtype: Any) -> _Measure:
    try:
        measure = _known(bijector, shape, dtype)
    except TypeError:  # it holds traced values, which cannot be hashed
        measure = []
    if measure:
        return measure[0]
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (2, *shape)).astype(dtype)

    @jax.jit
    def probe(free: Array) -> tuple[Array, Array]:
        return _jacobians(bijector, free), own_log_jacobian(bijector, free)

    with at_once():
        probes = [probe(point) for point in points]
    weights = _preferences(bijector, shape)
    if not is_concrete(probes):
        return _Measure(_independent_rows(probes[0][0], weights, jax.scipy.linalg), None)
    probes = jax.device_get(probes)
    entries = _independent_rows(probes[0][0], weights, scipy.linalg)
    first, second = (own - np.linalg.slogdet(rows[:, entries])[1].sum() for rows, own in probes)
    rounding = 100 * np.finfo(dtype).eps * (math.prod(shape) + abs(probes[0][1]))
    measure.append(_Measure(entries, float(first) if abs(first - second) < rounding else None))
    return measure[0]


@functools.lru_cache(maxsize=64)
def _known(bijector: Any, shape: tuple[int, ...], dtype: Any) -> list[_Measure]:
    """A slot for each bijector's measure, which stays empty unless that is concrete."""
    return []


def _event_shape(bijector: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[len(shape) - bijector.forward_min_event_ndims :]


def _jacobians(bijector: Any, free: Array) -> Array:
    """(event, output, input). Events do not interact, so one step serves them all."""
    event = _event_shape(bijector, free.shape)
    slopes = jax.jacfwd(lambda step: bijector.forward(free + step))(jnp.zeros(event, free.dtype))
    return slopes.reshape(free.size // math.prod(event), -1, math.prod(event))


def _preferences(bijector: Any, shape: tuple[int, ...]) -> np.ndarray:
    """By convention the others determine a matrix's diagonal, or a vector's last entry."""
    weights = np.ones(tuple(bijector.forward_event_shape(_event_shape(bijector, shape))))
    if weights.ndim > 1 and weights.shape[-1] == weights.shape[-2]:
        weights[..., np.eye(weights.shape[-1], dtype=bool)] = _LAST_RESORT
    else:
        weights[..., -1] = _LAST_RESORT
    return weights.ravel()


def _independent_rows(jacobians: Any, weights: np.ndarray, linalg: Any) -> Any:
    pivots = linalg.qr(jacobians[0].T * weights, mode="r", pivoting=True)[-1]
    return pivots[: jacobians.shape[-1]]


def _log_determinant(jacobians: Array, entries: Any) -> Array:
    return jnp.sum(jnp.linalg.slogdet(jacobians[:, entries])[1])
