"""One replicate, frozen: how to run it, alone or many at once, and how to stack its results."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.batching import widest_safe_batch
from jaxcopula._runtime.staging import pytree_dataclass, static_field
from jaxcopula._runtime.tracing.computation import digest_arrays, without_key_type
from jaxcopula._runtime.tracing.frozen import Frozen, as_pytree, freeze


@pytree_dataclass
class Task:
    """Replicate number i is `function(fold_in(key, i))`. Equal computations compile once.

    If it has `rows`, the function also takes row i of each. They stay on the host, and are sent
    to the devices a batch at a time.
    """

    function: Frozen
    key: Array
    rows: tuple[Any, ...] = ()
    # Whether it is one large program for a CPU, with batches of its own inside. Under `vmap` all
    # would wait for the slowest, so such replicates run in turn.
    is_large: bool = static_field(default=False)

    @classmethod
    def freeze(cls, fn: Callable[..., Any], key: Array, args: Any) -> "Task":
        # An accelerator rounds products by default. Only the user's own choice may stand.
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        return cls(freeze(fn, key, args=args, precise=chosen is None), key)

    @property
    def jaxpr(self) -> Any:
        return self.function.computation.jaxpr

    def run(self, indices: Array, batch_size: int) -> list[Array]:
        """Return the stacked leaves of these replicates, with any random keys as plain integers.

        The task must hold the rows of these replicates alone.
        """

        def one(inputs: tuple[Any, ...]) -> list[Array]:
            result = self.function(jax.random.fold_in(self.key, inputs[0]), *inputs[1:])
            return [without_key_type(leaf) for leaf in jax.tree.leaves(result)]

        count, inputs = len(indices), (indices, *self.rows)
        safe = widest_safe_batch(self.jaxpr, self.function.input_mask)
        width = 1 if self.is_large else min(count, batch_size, safe)
        if count == 1:
            return [leaf[None] for leaf in one(jax.tree.map(lambda x: x[0], inputs))]
        if width == 1:  # without vmap, a `lax.cond` runs only the branch that it takes
            return jax.lax.map(one, inputs)
        if width == count:
            return jax.vmap(one)(inputs)
        # Padding with the last replicate avoids compiling a second copy for the remainder.
        kept = np.minimum(np.arange(count + -count % width), count - 1)
        padded = jax.tree.map(lambda x: x[kept], inputs)
        return [leaf[:count] for leaf in jax.lax.map(one, padded, batch_size=width)]

    def leaf_types(self) -> list[Any]:
        """The shape and dtype of one row of each output of `run`."""
        leaves = jax.tree.leaves(self.function.result_types)
        return [jax.eval_shape(without_key_type, x) if is_key(x) else x for x in leaves]

    def assemble(self, stacked_leaves: list[Any]) -> Any:
        """The user's pytree from the stacked outputs of `run`."""
        kinds = jax.tree.leaves(self.function.result_types)
        return self.function.outputs.unflatten(
            _as_keys(leaf, kind) if is_key(kind) else leaf
            for leaf, kind in zip(stacked_leaves, kinds, strict=True)
        )


def digest_settings(task: Task, fn: Callable[..., Any], args: Any) -> dict[str, str]:
    """Digests of what the results depend on. That of `fn` changes with any upgrade."""
    function = task.function
    return {
        "key": digest_arrays(task.key),
        "args": digest_arrays((as_pytree(fn), *args)),
        "fn": function.computation.digest + digest_arrays(function.captured),
    }


def _as_keys(integers: Array, kind: Any) -> Array:
    generators = []
    jax.eval_shape(lambda key: generators.append(jax.random.key_impl(key)), kind)
    return jax.random.wrap_key_data(integers, impl=generators[0])
