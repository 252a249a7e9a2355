"""The little that the hosts of a `jax.distributed` run say to each other.

The first host leads: it alone shows progress and touches the checkpoint folder, so the hosts
need no shared file system. With a single host nothing here communicates.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def is_leader() -> bool:
    """Whether this process is the first, or the only, host."""
    return jax.process_index() == 0


def gather(sharded: jax.Array) -> np.ndarray:
    """The whole of an array whose rows are spread over the devices."""
    if sharded.is_fully_addressable:
        return np.asarray(sharded)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(sharded, tiled=True)


def from_leader(arrays: Any) -> Any:
    """The leader's values of a pytree whose shapes are the same on every host."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental import multihost_utils

    def broadcast(leaf: Any) -> np.ndarray:
        # As bytes, because the broadcast is a sum, which would not keep every dtype and bit.
        array = np.asarray(leaf)
        if array.size == 0:
            return array
        received = multihost_utils.broadcast_one_to_all(array.reshape(-1).view(np.uint8))
        return np.asarray(received, np.uint8).view(array.dtype).reshape(array.shape)

    return jax.tree.map(broadcast, arrays)


def on_leader(action: Callable[[], Result], *, elsewhere: Result) -> Result:
    """Act on the leader only. If that raises, every host raises, instead of waiting for good."""
    try:
        result = action() if is_leader() else elsewhere
    except Exception:
        from_leader(False)
        raise
    if not from_leader(True):
        raise ValueError("The first host could not use the checkpoint folder: see its error.")
    return result


def require_agreement(settings: dict[str, str]) -> None:
    """Refuse a run in which the hosts would compute different things."""
    from jax.experimental import multihost_utils

    for name, digest in settings.items():
        on_each_host = multihost_utils.process_allgather(np.frombuffer(digest.encode(), np.uint8))
        if (on_each_host != on_each_host[0]).any():
            raise ValueError(
                f"The hosts called `replicate` with different values of `{name}`, so their "
                "results cannot be stacked. Make the same call on every host: `replicate` "
                "divides the work itself."
            )
