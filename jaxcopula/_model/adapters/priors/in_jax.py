"""A distribution that is written in JAX, as NumPyro's and TFP's are, made ready to be measured."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.adapters.priors.families import family
from jaxcopula._model.adapters.priors.quadrature import NUM_NODES
from jaxcopula._model.adapters.priors.round_trip import RoundTrip
from jaxcopula._model.adapters.priors.verdict import (
    MAX_ENTRIES_EVALUATED,
    Prior,
    chosen_entries,
    where_resolved,
)
from jaxcopula._model.transforms import Shape
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.staging import is_concrete, lightly_compiled
from jaxcopula._runtime.tracing.frozen import Frozen, freeze


class Distribution(NamedTuple):
    """What the two libraries have in common. All but `log_density` take leading batch axes."""

    shape: Shape
    free_shape: Shape
    entrywise: bool
    log_prob: Callable[[Array], Array]
    sample: Callable[[Array, int], Array]
    constrain: Callable[[Array], Array]
    unconstrain: Callable[[Array], Array]
    log_slopes: Callable[[Array], Array]  # of `constrain`, if it is entrywise
    log_density: Callable[[Array], Array]  # of one free value, with its Jacobian


def as_prior(distribution: Distribution, parts: Iterable[object]) -> Prior:
    """`parts` are the distributions that it is made of."""
    size = math.prod(distribution.shape)
    can_integrate = distribution.entrywise and 0 < size <= MAX_ENTRIES_EVALUATED
    log_densities = _log_densities(distribution, size) if can_integrate else None
    log_density = functools.partial(_log_density, distribution)
    is_own = not distribution.entrywise and None in map(family, parts)
    draw, dimension = functools.partial(_draw, distribution), math.prod(distribution.free_shape)
    return Prior(size, log_densities, log_density, draw, own_dimension=dimension * is_own)


def _log_densities(distribution: Distribution, size: int) -> Callable[..., np.ndarray] | None:
    entries = chosen_entries(size)

    def evaluate(nodes: Array) -> list[Array]:
        free = jnp.zeros((NUM_NODES, size)).at[:, entries].set(nodes)
        free = free.reshape(NUM_NODES, *distribution.shape)
        value = distribution.constrain(free)
        log_density = distribution.log_prob(value) + distribution.log_slopes(free)
        # A copy, because TFP would remember where the value itself came from.
        back = distribution.unconstrain(value + 0)
        return [x.reshape(NUM_NODES, size)[:, entries] for x in (log_density, back)]

    with at_once():
        program = freeze(evaluate, np.zeros((NUM_NODES, len(entries))))

    def on_host(nodes: np.ndarray) -> np.ndarray:
        log_densities, back = _run(program, nodes)
        return where_resolved(log_densities, nodes, back)

    return on_host if is_concrete(program) else None


def _log_density(distribution: Distribution, points: np.ndarray) -> np.ndarray | None:
    points = points.reshape(len(points), *distribution.free_shape)
    with at_once():
        program = freeze(jax.vmap(distribution.log_density), points)
    return _run(program, points) if is_concrete(program) else None


def _draw(distribution: Distribution, count: int) -> RoundTrip | None:
    def there_and_back(seed: Array) -> list[Array]:
        values = distribution.sample(jax.random.key(seed), count) + 0.0
        free = distribution.unconstrain(values)
        return [values, free, distribution.constrain(free + 0)]

    try:
        with at_once():
            program = freeze(there_and_back, np.int32(0))
    except NotImplementedError:
        return None
    if not is_concrete(program) or program.result_types[0].shape != (count, *distribution.shape):
        return None
    trip = RoundTrip.of(*_run(program, np.int32(0)))
    # NUTS needs no draws from a prior, so a user's class may return a mere placeholder.
    return None if np.all(trip.values == trip.values[0]) else trip


def _run(program: Frozen, argument: Any) -> Any:
    with at_once():
        return jax.device_get(_call(program, argument))


@lightly_compiled
def _call(program: Frozen, argument: Any) -> Any:
    return program(argument)
