"""What is to be integrated, some points from it, and where its modes are.

The search starts from those points: the user's draws, or else weighed or tempered ones.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._algorithms.frame import Frame
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import flat_rows, prior_draws
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._pipeline.model import Model
from jaxcopula._pipeline.stages import Stages
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.weighing import Weighed
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.staging import is_concrete
from jaxcopula._sampling.tempering.reference import fit_reference, reference_around
from jaxcopula._sampling.tempering.sampler import Draws, tempered
from jaxcopula._structure.differences import Differenced
from jaxcopula._structure.modes.search import MAX_SHAPED_DIMENSION, Effort, Region, Search, search
from jaxcopula._structure.symmetry.folding import Folding, Symmetries

_FEW_PRIOR_DRAWS, _MOST_GIVEN = 64, 1024
_WEIGHING, _PRIOR, _FOLD, _SEARCH, _TEMPERING, _JUMPS = range(2**31 - 7, 2**31 - 1)


class Survey(NamedTuple):
    model: Model
    prior_rows: Any  # None if they are not known or not needed
    folding: Folding | None
    target: Target  # the model's, folded
    chains: Any  # the model's, or else weighed or tempered points, folded
    searches: tuple[Search, ...]
    weighed: Weighed | None  # on a rung of importance sampling


class _Folded(NamedTuple):
    folding: Folding | None
    target: Target
    chains: Any


def survey(key: Array, posterior: Posterior, strategy: Strategy, run: Stages) -> Survey:
    keys, prior_rows = run(_keys, key), None
    if strategy.prior_seed is not None:
        prior_rows = run(_seeded_rows, strategy.prior_seed, posterior, strategy.num_prior_draws)
    elif strategy.search or strategy.tempering or strategy.rung:
        prior_rows = run(rows_from_prior, key, posterior, strategy.num_prior_draws)
    if strategy.funnel is None:
        model = run(_whole, posterior)
    else:
        model = run(strategy.funnel.collapse, keys[0], posterior, prior_rows)
        prior_rows = model.prior_rows
    chains, weighed = model.chains, None
    if strategy.rung is not None:
        target = model.target if strategy.has_gradient else run(_differenced, model, prior_rows)
        weighed = run(strategy.rung.weigh, keys[5], target, prior_rows)
        chains = weighed.chains
    elif chains is None:
        assert strategy.tempering is not None
        reference = run(fit_reference, prior_rows)
        chains = run(
            tempered, keys[3], model.target, reference, strategy.tempering.sizes
        ).particles.points
    folded = run(_fold, keys[1], posterior, model.target, chains, strategy.symmetries)
    searches: list[Search] = []
    for effort in strategy.search:
        last = searches[-1] if searches else None
        parts = model, prior_rows, folded, effort, last, strategy.has_gradient
        searches.append(run(_search, keys[2], *parts))
    return Survey(model, prior_rows, *folded, tuple(searches), weighed)


def draw(key: Array, seen: Survey, strategy: Strategy, run: Stages) -> Draws:
    if strategy.tempering is None:
        return run(Draws, seen.chains)
    keys, found = run(_keys, key), seen.searches[-1] if seen.searches else None
    if seen.prior_rows is None:
        reference = run(reference_around, found, seen.chains)
    else:
        reference = run(fit_reference, seen.prior_rows)
    population = run(tempered, keys[3], seen.model.target, reference, strategy.tempering.sizes)
    chains = None if seen.model.chains is None else seen.chains
    parts = seen.target, population, seen.folding, found, chains
    return run(strategy.tempering.draw, keys[4], *parts)


def rows_from_prior(
    key: Array, posterior: Posterior, count: int = Strategy().num_prior_draws
) -> Any:
    if not posterior.prior.is_known:
        return None
    count = count if len(posterior.start) <= MAX_SHAPED_DIMENSION else _FEW_PRIOR_DRAWS
    rows = prior_draws(folded_in(key, _PRIOR), posterior.prior, posterior.coordinates, count)
    return rows.astype(posterior.start.dtype)


def _seeded_rows(seed: int, posterior: Posterior, count: int) -> Array:
    """Unless the prior depends on traced data, its sampler then stays out of the program."""
    is_known = is_concrete((posterior.prior, posterior.coordinates))
    with jax.core.eval_context() if is_known else contextlib.nullcontext():
        return rows_from_prior(jax.random.key(seed), posterior, count)


def _keys(key: Array) -> list[Array]:
    numbers = _PRIOR, _FOLD, _SEARCH, _TEMPERING, _JUMPS, _WEIGHING
    return [folded_in(key, number) for number in numbers]


def _whole(posterior: Posterior) -> Model:
    prior, start = posterior.prior, posterior.start
    parts = [] if prior.flat_starts is None else [prior.flat_starts]
    if prior.starts is not None:
        parts.append(flat_rows(posterior.coordinates, prior.starts)[:_MOST_GIVEN])
    starts: Any = np.zeros((0, len(start)), start.dtype)
    if parts:
        starts = jnp.concatenate([jnp.where(jnp.isfinite(x), x, start) for x in parts])
    return Model(posterior.target, posterior.draws, starts)


def _differenced(model: Model, prior_rows: Array) -> Target:
    return Differenced(model.target, Frame.around(prior_rows).scale / 2)


def _fold(
    key: Array, posterior: Posterior, target: Target, chains: Any, symmetries: Symmetries | None
) -> _Folded:
    if symmetries is None:
        return _Folded(None, target, chains)
    folding = symmetries.fit(key, posterior.coordinates, chains)
    return _Folded(folding, folding.applied_to(target), folding.gather(chains))


def _search(
    key: Array,
    model: Model,
    prior_rows: Any,
    folded: _Folded,
    effort: Effort,
    last: Search | None,
    has_gradient: bool,
) -> Search:
    """The density is climbed with none of its copies folded away, but peaks are weighed folded."""
    folding, region = folded.folding, Region(prior_rows, model.starts, last and last.peaks)
    gather = folding and folding.gather
    found = search(key, model.target, folded.chains, region, effort, gather, has_gradient)
    if folding is None or found.peaks is None:
        return found
    masses = found.peaks.log_masses + evaluate_rows(folding.fold, found.peaks.points, False)[0]
    return found._replace(peaks=found.peaks._replace(log_masses=masses))
