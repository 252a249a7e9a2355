"""What a family of proposals is: something that fits a density to draws and their gradients.

To add one, write a class with `description` and `fit`, and offer it in
`_pipeline/planning/families.py`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcopula._model.target import Target, evaluate, evaluate_rows, evaluate_with_gradients
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.random import as_normals, uniforms
from jaxcopula._runtime.staging import lightly_compiled, quickly_compiled
from jaxcopula._structure.probe import Sample

_TRAINING_ELEMENTS = 10**7
_FEWEST_TRAINING_ROWS = 640
_WORTHWHILE_GAIN = 0.1  # in nats of divergence
_HUGE = 1e30


class Evaluated(NamedTuple):
    """Draws with their log densities, split so that no fit is scored on its own training draws."""

    chains: Array  # (chain, draw, dimension)
    log_densities: Array
    halves: list[tuple[Sample, Sample]]  # the training and the held-out rows, one way or both ways
    has_gradients: Array
    num_gradients: Array | int
    num_evaluations: Array | int

    @property
    def training(self) -> Sample:
        """The first training rows, in which a gradient that is not finite counts as zero."""
        sample = self.halves[0][0]
        return sample._replace(gradients=jnp.nan_to_num(sample.gradients, posinf=0, neginf=0))


class Sampler(Protocol):
    """A fitted density, as the bridge and the audit use it. It is a pytree."""

    @property
    def base_size(self) -> int:
        """The width of its base, whose last columns stand for the parameters."""

    @property
    def degrees_of_freedom(self) -> Array | None:
        """Of the base, which is a spherical t, or else a normal."""

    def spherical(self, uniforms: Array) -> Array:
        """Turn rows of uniforms, with one more column for the radius, into draws of the base."""

    def propose(self, base: Array) -> tuple[Array, Array]:
        """Return the points for rows of the base, and the log density at them."""

    def log_prob(self, points: Array) -> Array: ...


@lightly_compiled(static_argnames=("count", "dtype"))
def random_base(key: Array, sampler: Sampler, count: int, dtype: DTypeLike) -> Array:
    return sampler.spherical(uniforms(key, 0, (count, sampler.base_size + 1), dtype))


class FromNormals(NamedTuple):
    """The sampler of a transport or a mixture."""

    density: Any

    @property
    def base_size(self) -> int:
        return self.density.base_size

    @property
    def degrees_of_freedom(self) -> None:
        return None

    def spherical(self, uniforms: Array) -> Array:
        return as_normals(uniforms[:, 1:])

    def propose(self, base: Array) -> tuple[Array, Array]:
        size = 4 * loops.chunk_size(4 * base.shape[1])
        return loops.in_chunks(_from_base, self.density, base, size)

    def log_prob(self, points: Array) -> Array:
        return loops.in_chunks(_log_prob, self.density, points)


@quickly_compiled
def _from_base(density: Any, base: Array) -> tuple[Array, Array]:
    return density.from_base(base)


@quickly_compiled
def _log_prob(density: Any, points: Array) -> Array:
    return density.log_prob(points)


class Fit(NamedTuple):
    density: Any  # fitted without the draws of the first half
    samplers: tuple[Sampler, ...]  # for that half, or for both
    ratios: tuple[Array, ...]  # log f - log q, at the draws that each has not seen
    shared: Any = ()  # the parameters that the others depend on
    num_gradients: int = 0  # beyond those at the draws
    free_axes: Any = None  # in which its margins take any shape, so that they can copy a cut


class Family(Protocol):
    @property
    def description(self) -> str:
        """A sentence for the printout, or nothing."""

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        """Fit a density. This must work inside `jit`, so leave all choices to the planner."""


def evaluate_draws(target: Target, chains: Array, both_ways: bool) -> Evaluated:
    """Unless both halves are to be fitted, take gradients only at a limited number of rows."""
    if both_ways:
        return _both_ways(chains, *evaluate_with_gradients(target, chains))
    values, (held_out, points) = evaluate(target, chains), _one_way(chains)
    training = Sample(points, *evaluate_rows(target, points, True))
    usable, held_out_values = _counted(training.gradients), _first_half(values)
    halves, total = [(training, Sample(held_out, held_out_values, None))], values.size + len(points)
    return Evaluated(chains, values, halves, 2 * usable >= len(points), usable, total)


@lightly_compiled
def _both_ways(chains: Array, values: Array, gradients: Array) -> Evaluated:
    parts = [rows_by_half(x, 2) for x in (chains, values, gradients)]
    one, other = (Sample(*(x[half] for x in parts)) for half in (0, 1))
    usable, halves = _counted(gradients), [(other, one), (one, other)]
    return Evaluated(chains, values, halves, 2 * usable >= values.size, usable, values.size)


@lightly_compiled
def _one_way(chains: Array) -> tuple[Array, Array]:
    held_out, other = rows_by_half(chains, 2)
    count = max(_FEWEST_TRAINING_ROWS, _TRAINING_ELEMENTS // chains.shape[-1])
    return held_out, evenly_spread(other, count)


@lightly_compiled
def _first_half(values: Array) -> Array:
    return rows_by_half(values, 2)[0]


@lightly_compiled
def _counted(gradients: Array) -> Array:
    return jnp.sum(jnp.all(jnp.isfinite(gradients), axis=-1), dtype=np.int32)


def scored(density: Any, draws: Evaluated) -> Fit:
    sampler, held_out = FromNormals(density), draws.halves[0][1]
    return Fit(density, (sampler,), (held_out.log_densities - sampler.log_prob(held_out.points),))


@lightly_compiled
def improves_on(new: Array, old: Array) -> Array:
    """Compare two fits by their log ratios. Far outliers count little, as they do in the bridge."""
    new, old = (jnp.clip(jnp.nan_to_num(x, nan=_HUGE), -_HUGE, _HUGE) for x in (new, old))
    reach = 20 + jnp.abs(jnp.median(old - new))
    return jnp.mean(jnp.clip(old - new, -reach, reach)) > _WORTHWHILE_GAIN


def better_fit(first: Fit, second: Fit) -> Fit:
    """Choose between two fits of one shape, in a way that works inside `jit`."""
    is_better = improves_on(second.ratios[0], first.ratios[0])
    return Fit(*loops.either(is_better, lambda: second[:3], lambda: first[:3]))


@np.errstate(all="ignore")
def misfit(fit: Fit) -> float:
    """Return the variance of log f - log q, in which far outliers count little."""
    ratios = np.clip(np.nan_to_num(jax.device_get(fit.ratios[0]), nan=_HUGE), -_HUGE, _HUGE)
    centre = np.median(ratios)
    return float(np.var(np.clip(ratios - centre, -4, 4))) if centre < _HUGE else np.inf
