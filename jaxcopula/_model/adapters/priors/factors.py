"""A model's factors or Potentials: what each reads, and whether that makes it an observation."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxcopula._model.adapters.sites import Sites
from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.staging import compiled, is_concrete
from jaxcopula._runtime.tracing.frozen import Frozen, freeze
from jaxcopula._runtime.tracing.sources import SourceFinder, untraced

_AS_GOOD_AS_INFINITE = 1e6

Batches = Callable[[int], np.ndarray]  # the number of a batch -> (draw, name)


class Factor(NamedTuple):
    sites: set[str]  # the latent sites that it reads
    is_stepwise: bool  # whether it reads them only through comparisons
    numbers: list[Any]  # all else that it reads; inside `jit`, some may be traced


class Factors(NamedTuple):
    """A model as seen from its factors, whichever library it comes from.

    Attributes:
        constants: The value of each factor that reads no latent site and nothing traced.
        varying: The factors that read latent sites.
        parents: For every site, latent or observed, the latent sites that its density reads.
        sizes: The number of entries of each latent site.
        observed: The arrays that the observations are made of.
        sampler: Given names, the latent sites that they rest on, and a count, it returns batches
            of those factors' values at prior draws, or None if it cannot. The name of a site stands
            for a factor of minus infinity wherever its transform does not reach.
        observations_move: Whether a parameter transforms the observations, as in a Box-Cox model.
    """

    constants: dict[str, float]
    varying: dict[str, Factor]
    parents: dict[str, set[str]]
    sizes: dict[str, int]
    observed: list[Any]
    sampler: Callable[[list[str], set[str], int], Batches | None]
    observations_move: bool = False

    def ancestors(self, names: Iterable[str]) -> set[str]:
        """The latent sites that some sites or factors rest on, those sites included."""
        found, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += self.varying[name].sites if name in self.varying else self.parents[name]
        return found & self.sizes.keys()

    def is_observation(self, name: str) -> bool | None:
        """Whether a stepwise factor is likelihood, and not a cut of the prior. None if unclear.

        Censoring, rounding and a uniform likelihood are all written as cuts. But they read the
        observations, or else they alone tie some latent site to numbers that look like data.
        """
        factor = self.varying[name]
        smooth = [other for other, x in self.varying.items() if not x.is_stepwise]
        informed = self.ancestors([*smooth, *(self.parents.keys() - self.sizes.keys())])
        is_alone = not factor.sites <= informed
        if traced := [x for x in factor.numbers if not is_concrete(x)]:
            return is_alone or any(x is y for x in traced for y in self.observed)
        arrays = [x[abs(x) < _AS_GOOD_AS_INFINITE] for x in map(_flat, factor.numbers)]
        tables = [x for x in arrays if len(np.unique(x)) > 1]
        numbers = np.concatenate([[], *arrays])
        computed = numbers[~_look_typed(numbers)]
        data = [_flat(y) for y in self.observed if is_concrete(y) and np.size(y)]
        if any(x.size == y.size and np.ptp(x - y) < 1e-6 * np.ptp(y) for x in tables for y in data):
            return True
        if any(np.isin(computed, y).any() for y in data) or (
            is_alone and (tables or computed.size)
        ):
            return True
        extremes = {end for y in data for end in (y.min(), y.max())} - {-1, 0, 1}
        is_aside = informed and informed.isdisjoint(factor.sites)
        is_unclear = computed.size or extremes.intersection(numbers) or is_aside
        return None if is_unclear else False


def _flat(values: Any) -> np.ndarray:
    return np.ravel(np.asarray(values).real).astype(float)


def _look_typed(numbers: np.ndarray) -> np.ndarray:
    """Which are as a person writes a bound, such as 2.5, 1 / 3 or pi, and unlike a statistic."""
    with np.errstate(all="ignore"):
        forms = np.abs([numbers, 3 * numbers, 3 * numbers / np.pi, numbers**2])
        digits = forms / 10 ** np.floor(np.log10(forms) - 3)
        return (numbers == 0) | np.any(np.abs(digits / np.round(digits) - 1) < 2e-7, axis=0)


class Terms(NamedTuple):
    """A model written in JAX, at some values of its latent sites. Each field is a dict by name."""

    factors: Sites
    log_densities: Sites  # of all other sites
    observed: Sites
    within_reach: Sites  # whether a site's transform reaches its value, where that is in doubt


def trace_factors(
    terms: Callable[[Sites], Terms], example: Sites, sample: Callable[[Array, set[str]], Sites]
) -> Factors:
    """`sample(key, sites)` gives values like `example`, with at least `sites` from the prior."""
    program, sites = freeze(terms, example), sorted(example)
    places = program.outputs.unflatten(range(program.outputs.num_leaves))
    jaxpr, trace_back = program.computation.jaxpr, SourceFinder()
    inputs = dict(zip(map(id, jaxpr.invars), [*program.captured, *sites], strict=True))

    def sources(place: int, smooth: bool = False) -> tuple[set[str], list[Any]]:
        found = trace_back(jaxpr, place, smooth)
        values = [x.val if isinstance(x, Literal) else inputs[id(x)] for x in found]
        names = {x for x in values if isinstance(x, str)}
        return names, [x for x in values if not isinstance(x, str) and not is_key(x)]

    constants, varying = {}, {}
    for name, place in places.factors.items():
        read, numbers = sources(place)
        if read:
            varying[name] = Factor(read, not sources(place, smooth=True)[0], numbers)
        elif is_concrete(numbers):
            constants[name] = place
    found = [sources(place) for place in places.observed.values()]
    observed = [x for _, numbers in found for x in numbers]

    def sampler(names: list[str], needed: set[str], count: int) -> Batches | None:
        def draw(key: Array) -> Array:
            at = terms(sample(key, needed))
            cuts = {x: jnp.where(ok, 0.0, -jnp.inf) for x, ok in at.within_reach.items()}
            return jnp.stack([(at.factors | cuts)[name] for name in names])

        if not set(names) <= places.factors.keys() | places.within_reach.keys():
            return None
        try:
            frozen = untraced(freeze(lambda seed: draw(jax.random.key(seed)), np.uint32(0)), [0])
        except NotImplementedError:  # a distribution needs no sampler to serve in MCMC
            return None
        return frozen and (lambda at: _run(frozen, np.arange(count, dtype=np.uint32) + at * count))

    values = {}
    if constants and (known := untraced(program, constants.values())):
        points = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), example)
        rows = _run(known, points, tuple(constants.values()))
        values = dict(zip(constants, map(float, rows[0]), strict=True))
    reads = program.dependencies()
    parents = {x: {sites[i] for i in reads[place]} for x, place in places.log_densities.items()}
    sizes = {site: math.prod(x.shape) for site, x in example.items()}
    moving = any(read for read, _ in found)
    return Factors(values, varying, parents, sizes, observed, sampler, moving)


def _run(program: Frozen, points: Any, places: tuple[int, ...] = (0,)) -> np.ndarray:
    with at_once():
        return np.asarray(_outputs(program, points, places), float)


@compiled(static_argnames="places")
def _outputs(program: Frozen, points: Any, places: tuple[int, ...]) -> Array:
    outputs = jax.tree.leaves(jax.vmap(program)(points))
    return jnp.column_stack([outputs[place] for place in places])
