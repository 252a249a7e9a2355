"""A density with no mass wherever its value is rounding noise.

A negative binomial of size 1e18 is a difference of terms near 1e19, so it may come out hundreds of
nats too high. The true density is negligible there, but a search would take the noise for a peak.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.rounding import disturbances
from jaxcopula._model.target import DerivedTarget, Target, evaluate_rows, is_on_host
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass

MOST_NOISE = 1.0  # nats
_HARMLESS_SHARE = 1e-3  # of a value, which is then far too low to count
_NUM_RUNS = 4
_NUDGE = 64  # roundings


@pytree_dataclass
class WithoutNoise(DerivedTarget):
    whole: Any
    clear: Any = None  # the lower and upper ends of a box in which no point needs checking

    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        values, gradients = evaluate_rows(self.whole, rows, with_gradients)
        is_doubtful: Any = np.ones(len(rows), bool)
        if self.clear is not None:
            is_doubtful = ((rows < self.clear[0]) | (rows > self.clear[1])).any(axis=1)
        return _cut(values, self.errors(rows, values, is_doubtful), is_doubtful), gradients

    def checked(self, chains: Any, found: Findings) -> Findings:
        """Measure the noise at the posterior's draws. If they reach it, mass has been cut off."""
        rows = chains.reshape(-1, chains.shape[-1])
        size = _size(self.errors(rows, evaluate_rows(self.whole, rows, False)[0]))
        # Such a draw is not impossible, but for our own cut.
        flags = {
            x: found.values[x] & (size <= MOST_NOISE)
            for x in found.only("impossible_draw", "stray_draw").values
        }
        return found.repaired(rounding_error=size, **flags)

    def errors(self, rows: Any, values: Any, is_wanted: Any = None) -> Any:
        """Return the size of the rounding error in each of these values."""
        if is_on_host(self.whole):
            return roughness(self.whole, np.asarray(rows), values, is_wanted)
        return evaluate_rows(_Error(self.whole), rows, False, is_wanted)[0]


@lightly_compiled
def _cut(values: Array, errors: Array, is_doubtful: Array) -> Array:
    is_sound = errors <= jnp.maximum(MOST_NOISE, -_HARMLESS_SHARE * values)
    return jnp.where((is_sound | ~is_doubtful) & ~jnp.isnan(values), values, -jnp.inf)


@lightly_compiled
def _size(errors: Array) -> Array:
    errors = jnp.nan_to_num(errors, posinf=0)
    return jnp.where(jnp.max(errors) > MOST_NOISE, jnp.max(errors), jnp.sqrt(jnp.mean(errors**2)))


@pytree_dataclass
class _Error:
    """Where large terms cancel exactly the density is smooth and wrong, so this looks inside it."""

    target: Target

    @property
    def batch_size(self) -> int | None:
        return self.target.batch_size

    def __call__(self, flat: Array) -> Array:
        return jnp.nanmax(jnp.abs(disturbances(self.target, flat, _NUM_RUNS)))


def without_noise(posterior: Posterior) -> Posterior:
    if isinstance(posterior.target, WithoutNoise):
        return posterior
    return dataclasses.replace(posterior, target=WithoutNoise(posterior.target))


@np.errstate(all="ignore")
def roughness(
    target: Target, rows: np.ndarray, values: np.ndarray, is_wanted: Any = None
) -> np.ndarray:
    """Return how far each value is from the mean of two neighbours that differ in the last bits."""
    nudges = _NUDGE * np.finfo(rows.dtype).eps * rows
    nearby = [evaluate_rows(target, rows + x, False, is_wanted)[0] for x in (nudges, -nudges)]
    return np.nan_to_num(np.abs(np.mean(nearby, axis=0) - values), posinf=0)
