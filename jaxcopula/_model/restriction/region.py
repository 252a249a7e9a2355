"""A condition on a prior, as functions of the noise behind its draws that the host can call."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import split_flat
from jaxcopula._model.restriction.noise import blocks_of, from_noise
from jaxcopula._model.restriction.shortfalls import shortfalls
from jaxcopula._model.restriction.splitting import NUM_RUNS
from jaxcopula._runtime.staging import compiled
from jaxcopula._runtime.tracing.computation import digest_arrays
from jaxcopula._runtime.tracing.frozen import Frozen, freeze
from jaxcopula._runtime.tracing.sources import SourceFinder, untraced

_MOST_ROWS, _FEWEST_ROWS, _NUMBERS = 4096, 256, 2**18  # in one call


class Region:
    """Where a condition holds. Its noise has only those columns on which the condition depends."""

    def __init__(self, sampler: Frozen, condition: Frozen) -> None:
        self._blocks, seed = blocks_of(sampler), np.uint32(0)
        kinds = [jax.ShapeDtypeStruct(x.shape, jnp.result_type(float)) for x in self._blocks]
        draw = freeze(lambda *inputs: from_noise(sampler, *inputs), seed, kinds)
        measure = freeze(lambda *inputs: shortfalls(condition, draw(*inputs)), seed, kinds)
        self._draw, self._measure, self.condition = map(concrete, (draw, measure, condition))
        jaxpr = measure.computation.jaxpr
        read = set(map(id, SourceFinder()(jaxpr, 0, False)))
        self._is_read = tuple(id(x) in read for x in jaxpr.invars[len(jaxpr.invars) - len(kinds) :])
        sizes = [math.prod(x.shape) for x in self._blocks]
        self._columns = np.repeat(np.array(self._is_read, bool), sizes)
        self._spacings = np.repeat([x.spacing for x in self._blocks], sizes)
        self.dimension = int(self._columns.sum())
        self.num_alternatives, num_requirements = measure.result_types.shape
        rows = _NUMBERS // (self.dimension + self.num_alternatives * num_requirements)
        self.num_rows = int(np.clip(rows, _FEWEST_ROWS, _MOST_ROWS)) // NUM_RUNS * NUM_RUNS

    @property
    def digest(self) -> str:
        return self._measure.computation.digest + digest_arrays(self._measure.captured)

    def shortfalls(self, seeds: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return an array of shape (row, alternative, requirement)."""
        return np.array(_at_noise(self._measure, seeds, noise, self._is_read))

    def positions(
        self, random: np.random.Generator, seeds: np.ndarray, noise: np.ndarray
    ) -> tuple[Any, float]:
        """Complete points of the region, and give the share that one rounding could move out."""
        whole = random.standard_normal((len(seeds), len(self._columns)))
        whole[:, self._columns] = noise
        with np.errstate(over="ignore"):  # a step of the uniform number, over its slope
            steps = np.minimum(self._spacings * np.exp(whole**2 / 2) * math.sqrt(math.tau), 1)
        steps = np.where(self._spacings > 0, steps, 0) * random.choice([-1, 1], whole.shape)
        found, nudged = (
            jax.device_get(_at_noise(self._draw, seeds, x, (True,) * len(self._blocks)))
            for x in (whole, whole + steps)
        )
        nudged = jax.tree.map(lambda x: x + np.spacing(x) * random.choice([-1, 1], x.shape), nudged)
        return found, 1 - float(np.mean(holds(self.condition, nudged)))


def concrete(program: Frozen) -> Frozen:
    """Inside `jit` the data may be traced, so long as these outputs do not read them."""
    if (known := untraced(program, range(program.outputs.num_leaves))) is None:
        raise TypeError(
            "The prior or the condition depends on a value that jit or vmap is tracing, so the "
            "share of the prior cannot be measured. Call jc.restrict outside them, or give the "
            "prior and the condition fixed numbers."
        )
    return known


@compiled
def holds(condition: Frozen, positions: Any) -> Array:
    return jax.vmap(condition)(positions)


@compiled(static_argnames="is_given")
def _at_noise(program: Frozen, seeds: Any, noise: Any, is_given: tuple[bool, ...]) -> Any:
    inputs = program.computation.jaxpr.invars
    shapes = [x.aval.shape for x in inputs[len(inputs) - len(is_given) :]]

    def at_row(seed: Array, row: Array) -> Any:
        given = iter(split_flat(row, itertools.compress(shapes, is_given)))
        pairs = zip(shapes, is_given, strict=True)
        return program(seed, [next(given) if is_in else jnp.zeros(x) for x, is_in in pairs])

    return jax.vmap(at_row)(seeds, noise)
