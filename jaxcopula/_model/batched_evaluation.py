"""The one program that is compiled for a user's density, for any number of points.

It holds a loop for values and a loop for gradients, over batches of one shape. So the search, the
fit, the bridge and the particles all share it, and none pays for gradients that it does not want.
"""

import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcopula._runtime import devices
from jaxcopula._runtime.batching import (
    batch_limit,
    factorisation_cost,
    largest_intermediate,
    threads_for,
    widest_safe_batch,
)
from jaxcopula._runtime.numerics.curvature import NO_DERIVATIVE_RULE
from jaxcopula._runtime.staging import compiled, quickly_compiled


class _Sizes(NamedTuple):
    batch: int  # rows on each device at once
    rows: int  # in a launch
    elements: int  # of the points in a launch


# A step of the search has 64 points. An accelerator takes a thousand in about the same time, but
# a launch copies all of its rows there and back, whether they are used or not.
_ON_A_CPU, _ON_AN_ACCELERATOR = _Sizes(64, 2048, 2**17), _Sizes(1024, 1024, 2**24)
_WORTH_SHARING = 1000  # elements in one point's largest array
_MOST_CPU_DEVICES = 16  # PyMC asks for a hundred, whatever the cores
_BY_ROW = PartitionSpec(None, "rows")

# By the target itself, which is quick, and by its trace, which others may share.
_BATCHINGS: weakref.WeakKeyDictionary[Any, dict[Any, "Batching"]] = weakref.WeakKeyDictionary()


class Batching(NamedTuple):
    num_batches: int
    batch_size: int  # on all devices together
    mesh: Mesh | None
    has_gradient: bool
    largest: int  # the elements of any one array that a point needs
    factorisation_cost: int


@compiled
def log_density(target: Any, flat: Array) -> Array:
    """`target(flat)`. Callers share this stage's trace, and those of its derivatives."""
    return target(flat)


@compiled
def log_density_and_gradient(target: Any, flat: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(log_density, 1)(target, flat)


def evaluate_in_batches(
    target: Any, rows: np.ndarray, with_gradients: bool
) -> tuple[np.ndarray, Any]:
    """The log density at (row, dimension) points, and the gradients if they are wanted."""
    rows = rows.astype(jax.dtypes.canonicalize_dtype(rows.dtype), copy=False)
    batching = batching_for(target, jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))
    if batching.mesh is not None:
        target = jax.device_put(target, NamedSharding(batching.mesh, PartitionSpec()))
    values = np.empty(len(rows), rows.dtype)
    gradients = np.empty_like(rows) if with_gradients else None
    capacity = batching.num_batches * batching.batch_size
    for start in range(0, len(rows), capacity):
        part = rows[start : start + capacity]
        count = -(-len(part) // batching.batch_size)
        buffer = np.zeros((capacity, rows.shape[1]), rows.dtype)
        # The last batch is filled with real points: a user's solver may not end at others.
        buffer[: len(part)], buffer[len(part) : count * batching.batch_size] = part, part[-1]
        batches = buffer.reshape(batching.num_batches, batching.batch_size, -1)
        with threads_for(batching.factorisation_cost):
            found = run(target, batches, np.int32(count), np.bool_(with_gradients), batching)
            # If the density has a callback that uses JAX, a queue would deadlock it.
            found[0].block_until_ready()
        for whole, new in zip((values, gradients), found, strict=True):
            if whole is not None:
                new = np.asarray(new).reshape(capacity, *whole.shape[1:])
                whole[start : start + capacity] = new[: len(part)]
    return values, gradients


def batching_for(target: Any, point: jax.ShapeDtypeStruct, platform: str | None = None) -> Batching:
    chosen: Any = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = platform or devices.platform()
    setting, own = (platform, chosen, point), _BATCHINGS.setdefault(target, {})
    if setting not in own:
        jaxpr = log_density.trace(target, point).jaxpr.jaxpr  # type: ignore[attr-defined]
        shared = _BATCHINGS.setdefault(jaxpr, {})
        if setting not in shared:
            usable = jax.local_devices() if chosen is None else [chosen]
            shared[setting] = _batching(target, point, jaxpr, platform, usable)
        own[setting] = shared[setting]
    return own[setting]


def _batching(target: Any, point: Any, jaxpr: Any, platform: str, devices: list[Any]) -> Batching:
    try:
        jaxpr = log_density_and_gradient.trace(target, point).jaxpr.jaxpr  # type: ignore[attr-defined]
        has_gradient = True
    except NO_DERIVATIVE_RULE:
        has_gradient = False
    varies = [False] * (len(jaxpr.invars) - 1) + [True]
    largest, on_cpu = max(largest_intermediate(jaxpr, varies), point.size), platform == "cpu"
    sizes = _ON_A_CPU if on_cpu else _ON_AN_ACCELERATOR
    devices = devices[: _MOST_CPU_DEVICES if on_cpu else None] if largest >= _WORTH_SHARING else []
    count = max(len(devices), 1)
    if target.batch_size is None:
        # A power of two leaves no part of a batch over, where the points come in powers of two.
        most = min(batch_limit(largest, on_cpu), max(sizes.batch // (count if on_cpu else 1), 1))
        each = 1 << (most.bit_length() - 1)
    else:
        each = min(target.batch_size, sizes.rows)
    batch_size = count * min(each, widest_safe_batch(jaxpr, varies))
    num_batches = max(min(sizes.rows, sizes.elements // point.size) // batch_size, 1)
    mesh = Mesh(np.array(devices), ("rows",)) if count > 1 else None
    return Batching(
        num_batches, batch_size, mesh, has_gradient, largest, factorisation_cost(jaxpr, varies)
    )


@functools.partial(quickly_compiled, static_argnames="batching")
def run(target: Any, batches: Any, count: Any, with_gradients: Any, batching: Batching) -> Any:
    """The first `count` of (batch, row, dimension) points. Gradients that are not taken are NaN."""
    own_rows: Any = functools.partial(_run_own_rows, batching.has_gradient)
    if batching.mesh is not None:
        whole = PartitionSpec()
        specs: Any = {"in_specs": (whole, _BY_ROW, whole, whole), "out_specs": _BY_ROW}
        own_rows = jax.shard_map(own_rows, mesh=batching.mesh, check_vma=False, **specs)
    return own_rows(target, batches, count, with_gradients)


def _run_own_rows(
    has_gradient: bool, target: Any, batches: Array, count: Array, with_gradients: Array
) -> tuple[Array, Array]:
    def filled(function: Any, blank: Any) -> Any:
        def fill(index: Array, results: Any) -> Any:
            new = jax.vmap(function, (None, 0))(target, batches[index])
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, new)

        return jax.lax.fori_loop(0, count, fill, blank)

    values, gradients = jnp.zeros(batches.shape[:2], batches.dtype), jnp.full_like(batches, jnp.nan)
    if not has_gradient:
        return filled(log_density, values), gradients
    return jax.lax.cond(
        with_gradients,
        lambda: filled(log_density_and_gradient, (values, gradients)),
        lambda: (filled(log_density, values), gradients),
    )
