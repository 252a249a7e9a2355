"""How many replicates go in a batch, and running the batches over every device."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.task import Task
from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.jaxprs import peak_bytes
from jaxcopula._runtime.staging import QUICK_TO_COMPILE

_AXIS = "replicates"
# A CPU gains nothing from a batch much larger than its caches.
_CPU_BUDGET_BYTES = 16 * 2**20
# Two batches are queued at a time, and the estimate of their size is rough.
_SHARE_OF_FREE_MEMORY = 0.25
# Progress and checkpoints advance one batch at a time.
_FEWEST_STEPS = 10


def devices() -> list[Any]:
    """Return the devices that share the batches: all, unless `jax.default_device` names one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or jax.process_count() > 1:
        return jax.devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def choose_batch_size(task: Task, num_replicates: int, *, checkpointed: bool) -> int:
    """Replicates a device in each batch: what its memory holds, evened out over the batches."""
    device = next(x for x in devices() if x.process_index == jax.process_index())
    memory = device.memory_stats() or {}
    is_accelerator = device.platform != "cpu" and "bytes_limit" in memory
    if is_accelerator:
        budget = _SHARE_OF_FREE_MEMORY * (memory["bytes_limit"] - memory.get("bytes_in_use", 0))
    else:
        budget = _CPU_BUDGET_BYTES
    largest = max(1, int(budget // max(1, peak_bytes(task.jaxpr))))
    per_device = math.ceil(num_replicates / len(devices()))
    num_batches = math.ceil(per_device / largest)
    # Small batches leave an accelerator idle, so there only a checkpoint justifies them.
    if checkpointed or not is_accelerator:
        num_batches = max(num_batches, _FEWEST_STEPS)
    return math.ceil(per_device / num_batches)


def run_batches(
    task: Task, wanted: Sequence[int], batch_size: int
) -> Iterator[tuple[Sequence[int], list[np.ndarray]]]:
    """Yield each batch's indices and the leaves of its results, in order, on every host."""
    mesh = Mesh(np.array(devices()), (_AXIS,))
    run_batch, size = _batch_function(mesh, task.is_large), batch_size * mesh.size
    rows, task = task.rows, dataclasses.replace(task, rows=())
    if mesh.size > 1:
        task = jax.tree.map(lambda leaf: _copy_to_every_device(leaf, mesh), task)

    def launch(indices: Sequence[int]) -> tuple[Sequence[int], list[jax.Array]]:
        # The last batch is filled up with copies of the last replicate, to keep its shape.
        padded = np.pad(np.asarray(indices, np.uint32), (0, size - len(indices)), mode="edge")
        padded = padded.reshape(mesh.size, batch_size)
        return indices, run_batch(task, (padded, *jax.tree.map(lambda x: x[padded], rows)))

    def collect(indices: Sequence[int], leaves: list[jax.Array]) -> Any:
        return indices, [hosts.gather(leaf)[: len(indices)] for leaf in leaves]

    # The next batch is queued before this one is read, so no device waits for the host.
    running = None
    for start in range(0, len(wanted), size):
        queued = launch(wanted[start : start + size])
        if running is not None:
            yield collect(*running)
        running = queued
    if running is not None:
        yield collect(*running)


@functools.cache
def _batch_function(mesh: Mesh, is_large: bool) -> Callable[[Task, Any], list[jax.Array]]:
    def run_on_one_device(task: Task, inputs: Any) -> list[jax.Array]:
        device = jax.lax.axis_index(_AXIS) if mesh.size > 1 else 0
        indices, *rows = jax.tree.map(lambda x: x[device], inputs)
        return dataclasses.replace(task, rows=tuple(rows)).run(indices, len(indices))

    jit = functools.partial(jax.jit, compiler_options=QUICK_TO_COMPILE if is_large else None)
    if mesh.size == 1:
        return jit(run_on_one_device)
    return jit(
        jax.shard_map(
            run_on_one_device,
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,  # replicates never communicate, and fn knows nothing of the mesh
        )
    )


def _copy_to_every_device(leaf: Any, mesh: Mesh) -> jax.Array:
    everywhere = NamedSharding(mesh, PartitionSpec())
    if everywhere.is_fully_addressable:
        return jax.device_put(leaf, everywhere)
    if is_key(leaf):
        integers = _copy_to_every_device(jax.random.key_data(leaf), mesh)
        return jax.random.wrap_key_data(integers, impl=jax.random.key_impl(leaf))
    return jax.make_array_from_process_local_data(everywhere, np.asarray(jnp.asarray(leaf)))
