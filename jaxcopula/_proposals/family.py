"""What a family of proposals is: something that fits a density to draws and their gradients.

To add one, write a class with `description` and `fit`, and offer it in
`_pipeline/planning/families.py`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._proposals.mixture.density import Mixture
from jaxcopula._proposals.whitening import log_ratios
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import as_normals
from jaxcopula._runtime.staging import compiled
from jaxcopula._structure.probe import Sample

_TRAINING_ELEMENTS = 10**7
_FEWEST_TRAINING_ROWS = 640
_WORTHWHILE_GAIN = 0.1  # in nats of divergence
_HUGE = 1e30


class Evaluated(NamedTuple):
    """Draws with their log densities, split so that no fit is scored on its own training draws."""

    chains: Any  # (chain, draw, dimension)
    log_densities: Any
    halves: list[tuple[Sample, Sample]]  # the training and the held-out rows, one way or both ways
    has_gradients: Any
    num_gradients: Any
    num_evaluations: Any

    @property
    def training(self) -> Sample:
        """The first training rows, in which a gradient that is not finite counts as zero."""
        sample = self.halves[0][0]
        xp = loops.arrays_for(sample)
        return sample._replace(gradients=xp.nan_to_num(sample.gradients, posinf=0, neginf=0))


class Fit(NamedTuple):
    density: Any  # fitted without the draws of the first half
    ratios: tuple[Any, ...]  # log f - log q at the held-out draws, of one half or of both
    flows: tuple[Any, ...] = ()  # for each half, padded, if both halves were fitted
    shared: Any = ()  # the parameters that the others depend on
    num_gradients: int = 0  # beyond those at the draws
    free_axes: Any = None  # in which its margins take any shape, so that they can copy a cut

    @property
    def samplers(self) -> tuple[Any, ...]:
        """The source of each half's proposals."""
        return self.flows or (self.density, self.density)

    @property
    def dimension(self) -> int:
        return len(self.density.centre) if self.flows else self.density.dimension

    @property
    def num_uniforms(self) -> int:
        """A proposal takes one for its radius, and a mixture's two more for its component."""
        return self.dimension + 1 + 2 * isinstance(self.density, Mixture)

    def spherical(self, sampler: Any, uniforms: Any) -> Any:
        """Turn rows of uniforms into draws from a sampler's base, which is a normal or a t."""
        base = as_normals(uniforms[:, 1:])
        return sampler.flow.mixing_scales(uniforms[:, :1]) * base if self.flows else base

    def push(self, sampler: Any, base: Any) -> tuple[Any, Any]:
        """Return the proposals for rows of a sampler's base, and the log density at them."""
        if self.flows:
            return sampler.from_base(base)
        return loops.in_chunks(_from_base, sampler, base, 4 * loops.chunk_size(4 * base.shape[1]))


@compiled
def _from_base(density: Any, base: Array) -> tuple[Array, Array]:
    return density.from_base(base)


class Family(Protocol):
    @property
    def description(self) -> str:
        """A sentence for the printout, or nothing."""

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        """Fit a density. This must work inside `jit`, so leave all choices to the planner."""


def evaluate_draws(target: Target, chains: Any, both_ways: bool) -> Evaluated:
    """Unless both halves are to be fitted, take gradients only at a limited number of rows."""
    xp, (num_chains, length, dimension) = loops.arrays_for((target, chains)), chains.shape
    rows = xp.asarray(chains).reshape(-1, dimension)
    first, second = rows_by_half(np.arange(len(rows)).reshape(num_chains, length), 2)
    values, gradients = evaluate_rows(target, rows, both_ways)
    if both_ways:
        one, other = (Sample(rows[x], values[x], gradients[x]) for x in (first, second))
        halves = [(other, one), (one, other)]
    else:
        count = min(len(second), max(_FEWEST_TRAINING_ROWS, _TRAINING_ELEMENTS // dimension))
        points = rows[second[np.arange(count) * len(second) // count]]
        training = Sample(points, *evaluate_rows(target, points, True))
        halves, gradients = (
            [(training, Sample(rows[first], values[first], None))],
            training.gradients,
        )
    usable = xp.sum(xp.all(xp.isfinite(gradients), axis=1), dtype=np.int32)
    total = len(rows) + len(gradients) * (not both_ways)
    values = values.reshape(num_chains, length)
    return Evaluated(chains, values, halves, 2 * usable >= len(gradients), usable, total)


def scored(density: Any, draws: Evaluated) -> Fit:
    held_out = draws.halves[0][1]
    return Fit(density, (log_ratios(density, held_out.points, held_out.log_densities),))


def improves_on(new: Fit, old: Fit) -> Any:
    """Far outliers count little, as they do in the bridge."""
    xp, gains = loops.arrays_for((new, old)), _finite_ratios(old) - _finite_ratios(new)
    reach = 20 + xp.abs(xp.median(gains))
    return xp.mean(xp.clip(gains, -reach, reach)) > _WORTHWHILE_GAIN


def better_fit(first: Fit, second: Fit) -> Fit:
    """Choose between two fits of one shape, in a way that works inside `jit`."""
    xp, switch = loops.arrays_for((first, second)), improves_on(second, first)
    if xp is np:
        return second if switch else first
    density, ratios = jax.tree.map(lambda a, b: xp.where(switch, b, a), first[:2], second[:2])
    return Fit(density, ratios)


def misfit(fit: Fit) -> float:
    """Return the variance of log f - log q, in which far outliers count little."""
    ratios = _finite_ratios(fit)
    centre = np.median(ratios)
    return float(np.var(np.clip(ratios - centre, -4, 4))) if centre < _HUGE else np.inf


def _finite_ratios(fit: Fit) -> Array:
    xp = loops.arrays_for(fit.ratios)
    return xp.clip(xp.nan_to_num(xp.asarray(fit.ratios[0]), nan=_HUGE), -_HUGE, _HUGE)
