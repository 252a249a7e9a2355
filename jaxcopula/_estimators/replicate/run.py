"""`replicate`: the loop over batches, with its checkpoint, progress and final check."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.batches import choose_batch_size, devices, run_batches
from jaxcopula._estimators.replicate.layout import without_fits
from jaxcopula._estimators.replicate.resuming import Resumed, resume
from jaxcopula._estimators.replicate.task import Task, digest_settings
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.arguments import is_key, require_count
from jaxcopula._runtime.checks import warn
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.staging import is_concrete
from jaxcopula._runtime.tracing.computation import digest_arrays

_MOST_REPLICATES = 2**31  # their indices, with the last batch's padding, must fit in 32 bits

_MOST_LISTED = 10


def replicate(
    key: jax.Array,
    fn: Callable[..., Any],
    num_replicates: int,
    batch_size: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int], None] = True,
) -> Any:
    """Run a random function many times, in compiled batches spread over every device.

    Replicate ``i`` is ``fn(jax.random.fold_in(key, i), *args)``. Up to rounding it does not
    depend on the batch size, the number of devices or hosts, or the number of replicates. After
    ``jax.distributed.initialize``, make the same call on every host; each gets all the results.

    Args:
        key: A JAX random key.
        fn: ``fn(key, *args)`` returns any pytree of arrays, such as an `Evidence`. It is traced
            afresh at each call, so it must work under ``jax.jit`` and ``jax.vmap``.
        num_replicates: How many times to run it.
        batch_size: How many replicates each device runs at once. By default this follows from
            the device's memory and an estimate of what one replicate needs.
        args: Further arguments of ``fn``, the same for every replicate. They are traced: another
            call with the same ``fn`` and new values of the same shapes does not compile again.
        checkpoint: A folder in which to keep finished replicates. Calling again carries on from
            there, also with a larger ``num_replicates``, another batch size, other devices or
            other versions of JAX and jaxcopula. `load_replicates` reads it without ``fn``.
        progress: Whether to show progress on standard error; or a function, which is called
            after each batch with the number of replicates newly finished.

    Returns:
        What ``fn`` returns, with the replicates stacked along a new first axis of every leaf.

    Raises:
        ValueError: If the checkpoint is damaged, is in a newer format, was written with another
            ``key`` or ``args``, or holds results that ``fn`` does not give. Its files are left as
            they are.

    Warns:
        EvidenceWarning: Naming the replicates that hold a NaN, an infinity or an unreliable
            `Evidence`. They stay in their places, and the others are unaffected.

    Examples:
        >>> import jax, jaxcopula as jc
        >>> def sample_mean(key, scale):
        ...     return scale * jax.random.normal(key, (100, 3)).mean(axis=0)
        >>> jc.replicate(jax.random.key(0), sample_mean, 50, args=(2.0,)).shape
        (50, 3)
    """
    key = batch_invariant(key)
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of a random key, not {type(fn).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple: write `args=(data,)` for a single argument.")
    num_replicates = require_count("`num_replicates`", num_replicates)
    if num_replicates > _MOST_REPLICATES:
        raise ValueError(f"`num_replicates` can be at most {_MOST_REPLICATES:,}.")
    if batch_size is not None:
        batch_size = require_count("`batch_size`", batch_size)

    task = Task.freeze(fn, key, args)
    if batch_size is None:
        batch_size = choose_batch_size(task, num_replicates, checkpointed=checkpoint is not None)
    batch_size = min(batch_size, -(-num_replicates // len(devices())))

    # Adding to a constant gives a tracer only inside the caller's jit.
    if not is_concrete((task, jnp.add(0, 0))):
        if checkpoint is not None:
            raise ValueError("A checkpoint cannot be kept inside `jit` or `vmap`: call outside.")
        return task.assemble(task.run(jnp.arange(num_replicates, dtype=jnp.uint32), batch_size))

    is_compared = checkpoint is not None or jax.process_count() > 1
    settings = digest_settings(task, fn, args) if is_compared else {}
    with progress_reporter(progress, "replicates", num_replicates) as advance:
        results = run_task(task, settings, num_replicates, batch_size, checkpoint, advance)
    _warn_of_failures(results, num_replicates)
    return results


def run_task(
    task: Task,
    settings: dict[str, str],
    num_replicates: int,
    batch_size: int,
    folder: str | os.PathLike[str] | None,
    advance: Callable[[int], None],
) -> Any:
    """Run every batch that the checkpoint does not hold, and return all the results, stacked."""
    # Results gather in host memory, so the devices never hold more than two batches.
    results = [np.zeros((num_replicates, *leaf.shape), leaf.dtype) for leaf in task.leaf_types()]
    if jax.process_count() > 1:
        hosts.require_agreement(settings | {"num_replicates": digest_arrays(num_replicates)})
        batch_size = int(hosts.from_leader(batch_size))

    resumed = Resumed()
    if folder is not None:
        resumed = resume(Path(folder), task, settings, results, num_replicates, batch_size)
        advance(resumed.num_finished)
    num_finished, store = resumed.num_finished, resumed.recorder

    try:
        wanted = range(num_finished, num_replicates)
        for indices, batch in run_batches(task, wanted, batch_size):
            for result, rows in zip(results, batch, strict=True):
                result[num_finished : num_finished + len(indices)] = rows
            num_finished += len(indices)
            if store is not None:
                store.save_if_due(num_finished)
            advance(len(indices))
    except jax.errors.JaxRuntimeError as error:
        error.add_note(
            f"`replicate` had finished {num_finished} of {num_replicates} replicates, with "
            f"batch_size={batch_size}. If memory ran out, pass a smaller one."
        )
        raise
    finally:
        if store is not None:
            store.save(num_finished)
    return without_fits(task.assemble([jnp.asarray(x) for x in results]), resumed.without_fit)


def progress_reporter(
    progress: bool | Callable[[int], None], label: str, total: int
) -> AbstractContextManager[Callable[[int], None]]:
    if callable(progress):
        return nullcontext(progress)
    if progress and hosts.is_leader():
        return show_progress(label, total, in_logs=True)
    return nullcontext(lambda count: None)


def batch_invariant(key: Any) -> jax.Array:
    """The key itself, or one derived from it if its generator's output depends on batching."""
    is_raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not is_raw and not (is_key(key) and key.ndim == 0):
        raise TypeError(
            "`key` must be a single JAX random key, such as `jax.random.key(0)`; `replicate` "
            "derives one key a replicate from it."
        )
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def _warn_of_failures(results: Any, num_replicates: int) -> None:
    """Warn once if any replicate holds a NaN, an infinity or an unreliable `Evidence`."""
    failed = np.zeros(num_replicates, bool)
    causes = []
    parts = jax.tree.leaves_with_path(results, is_leaf=lambda part: isinstance(part, Evidence))
    for path, part in parts:
        # An Evidence judges itself: its standard error and its diagnostics may rightly be NaN.
        if isinstance(part, Evidence):
            faulty, fault = ~np.asarray(part.reliable), "is not reliable"
        elif jnp.issubdtype(part.dtype, jnp.inexact):
            faulty, fault = ~np.isfinite(np.asarray(part)), "is NaN or infinite"
        else:
            continue
        if faulty.any():
            failed |= faulty.reshape(num_replicates, -1).any(axis=1)
            causes.append(f"result{jax.tree_util.keystr(path)} {fault}")
    if causes:
        indices = [str(index) for index in np.flatnonzero(failed)]
        warn(
            f"replicate: {len(indices)} of {num_replicates} replicates failed (index "
            f"{_listed(indices)}): {_listed(causes)}. They are left in place, so look at them "
            "before averaging: replicate i is fn(jax.random.fold_in(key, i), *args)."
        )


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (", ..." if len(items) > _MOST_LISTED else "")
