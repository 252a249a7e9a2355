"""What a posterior knows of the space beyond its draws: its prior, and places to look."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.arrays import as_position
from jaxcopula._model.coordinates import Coordinates
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import (
    is_eager,
    lightly_compiled,
    pytree_dataclass,
    static_field,
)
from jaxcopula._runtime.tracing.frozen import Frozen, freeze, snapshot

_ROWS_AT_ONCE = 128  # in a plain call, so that the sampler compiles once whatever the count
_NO_SAMPLER = "its prior is not known. Pass prior_sampler to jc.from_logdensity"
IMPROPER = "its prior is improper, so it cannot be sampled. Give every site a proper prior"


@pytree_dataclass
class Prior:
    """Draws of it say where to begin. Only `restrict` depends on their being exact."""

    sampler: Frozen | None = None  # a uint32 seed -> a position
    draws: Any = None  # stacked positions, which serve as starts in place of the sampler
    starts: Any = None  # stacked positions that the user wants searched
    flat_starts: Any = (
        None  # rows to be searched too, such as the ends of chains that were set aside
    )
    why_unknown: str = static_field(default=_NO_SAMPLER)

    @property
    def is_known(self) -> bool:
        return self.sampler is not None or self.draws is not None


def prior_draws(key: Array, prior: Prior, coordinates: Coordinates, count: int) -> Any:
    """Up to `count` flat rows. An entry on a bound is not finite."""
    if prior.draws is not None:
        return flat_rows(coordinates, prior.draws)[:count]
    size = _ROWS_AT_ONCE if is_eager((key, prior, coordinates)) else count
    seeds = np.arange(count, dtype=np.uint32)[:, None]
    return loops.in_chunks(_sample, (key, prior.sampler, coordinates), seeds, size)


@lightly_compiled
def flat_rows(coordinates: Coordinates, positions: Any) -> Array:
    return jax.vmap(coordinates.unconstrain)(positions)


@lightly_compiled
def _sample(parts: tuple[Array, Frozen, Coordinates], numbers: Array) -> Array:
    key, sampler, coordinates = parts
    first = jax.random.key_data(key)[-1]  # consecutive seeds give independent keys
    return flat_rows(coordinates, jax.vmap(sampler)(first + numbers[:, 0]))


def models_prior(sample: Callable[[Array], Any], shapes: dict[str, Any], improper: bool) -> Prior:
    """The prior of a library's model, given a function from a key to the values of its sites."""
    if improper:
        return Prior(why_unknown=IMPROPER)

    def sites(key: Array) -> dict[str, Array]:
        values = sample(key)
        return {x: jnp.broadcast_to(values[x], shape).astype(float) for x, shape in shapes.items()}

    try:
        return Prior(freeze_sampler(sites))
    except Exception as error:  # a distribution needs no sampler to serve in MCMC
        return cannot_sample(error)


def cannot_sample(error: Exception) -> Prior:
    return Prior(why_unknown=f"its prior cannot be sampled ({type(error).__name__}). Use MCMC")


def users_prior(sampler: Any, starts: Any, coordinates: Coordinates, dtype: Any) -> Prior:
    """From the arguments `prior_sampler` and `starts`."""
    if sampler is None and starts is None:
        return Prior()
    flat = jax.ShapeDtypeStruct((len(coordinates.names),), dtype)
    template = jax.eval_shape(lambda flat: coordinates.constrain(flat)[0], flat)
    expected = jax.tree.map(np.shape, template)

    def checked(positions: Any, num_axes: int, rule: str) -> Any:
        positions = jax.tree.map(lambda leaf: leaf.astype(dtype), as_position(positions))
        batches = {leaf.shape[:num_axes] for leaf in jax.tree.leaves(positions)}
        is_stack = len(batches) == 1 and len(batch := batches.pop()) == num_axes and all(batch)
        if not is_stack or jax.tree.map(lambda x: x.shape[num_axes:], positions) != expected:
            found = jax.tree.map(np.shape, positions)
            raise ValueError(f"{rule}. A position has the shape {expected}, but this is {found}.")
        return positions

    if starts is not None:
        starts = snapshot(checked(starts, 1, "starts must be positions stacked along a first axis"))
    if sampler is None:
        return Prior(starts=starts)
    if not callable(sampler):
        raise TypeError(
            f"prior_sampler must be a function of a key, not {type(sampler).__name__}. If you "
            "have draws from the prior, pass them as starts."
        )
    rule = "prior_sampler must return one position"
    try:
        return Prior(freeze_sampler(lambda key: checked(sampler(key), 0, rule)), starts=starts)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError("JAX cannot trace prior_sampler. Write it with jax.random.") from error


def freeze_sampler(sample: Callable[[Array], Any]) -> Frozen:
    seed = jax.ShapeDtypeStruct((), jnp.uint32)
    return freeze(lambda seed: sample(jax.random.key(seed)), seed)
