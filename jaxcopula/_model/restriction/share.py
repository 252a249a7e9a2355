"""The share of a prior that lies in a region: by counting, or by splitting where that is rare."""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.restriction.counting import GOAL, MAX_BATCHES, Mass, batch_size, count_draws
from jaxcopula._model.restriction.region import Region, concrete, holds
from jaxcopula._model.restriction.splitting import NUM_RUNS, SMALLEST_SHARE, fresh, split
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.tracing.computation import digest_arrays
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

_RARE = 1e-3  # below this share, splitting has the smaller error for the same work
_RARE_GOAL, _MAX_ROUNDS = 0.02, 12
_PATIENCE = 16  # how much longer to go on, for an error that the user has asked for
_LEAST_HITS, _NUMBERS_KEPT = 1024, 2**22
_MOST_BLUR = 0.25  # the share of the region that one rounding could move out of it
_QUIET_SECONDS = 3.0

_NO_VOLUME = (
    "If it is an equality, it has no probability under a continuous prior: for a point null, fix "
    "that parameter in a model of its own."
)
_FINER = (
    'A far tail or a very narrow interval needs float64: jax.config.update("jax_enable_x64", True).'
)


class Share(NamedTuple):
    log: float
    error: float  # of the logarithm
    positions: Any  # stacked draws from the prior within the region


class _Points(NamedTuple):
    seeds: np.ndarray
    noise: np.ndarray
    weights: np.ndarray


def prior_share(posterior: Posterior, condition: Frozen, goal: float | None, key: Any) -> Share:
    """Measure the share of a model's prior that meets a condition.

    Bounds or a transform may cut off some of what the sampler draws, as PyMC's `ordered` does. The
    share is then of the rest.
    """
    prior, coordinates = posterior.prior, posterior.coordinates
    count = int(np.clip(_NUMBERS_KEPT // len(posterior.start), 64, _LEAST_HITS))

    def measured(test: Frozen, goal: float | None) -> tuple[Share, Any]:
        """Return draws from the whole prior too."""
        if prior.sampler is None:
            return _share_of_draws(concrete(test), prior.draws), prior.draws
        region = Region(prior.sampler, test)
        # Each hypothesis gets noise of its own, since their errors are combined as independent.
        random = np.random.default_rng(zlib.crc32((region.digest + digest_arrays(key)).encode()))
        anywhere = region.positions(random, *fresh(random, count, region.dimension))[0]
        return _share_of_noise(random, region, goal, count), anywhere

    share, anywhere = measured(condition, goal)
    if coordinates.is_identity:
        return share
    example = jax.tree.map(lambda leaf: leaf[0], anywhere)
    support = concrete(freeze(lambda x: ~jnp.isnan(coordinates.unconstrain(x)).any(), example))
    if all(np.all(holds(support, x)) for x in (anywhere, share.positions)):
        return share
    both = freeze(lambda x: support(x) & condition(x), example)
    share, whole = (measured(test, goal and goal / math.sqrt(2))[0] for test in (both, support))
    return Share(share.log - whole.log, math.hypot(share.error, whole.error), share.positions)


def _share_of_noise(
    random: np.random.Generator, region: Region, target_error: float | None, num_draws: int
) -> Share:
    patience = 1 if target_error is None else _PATIENCE
    with show_progress("Measuring the prior's share", None, delay=_QUIET_SECONDS):
        found = _count(random, region, target_error or GOAL, patience * MAX_BATCHES)
        found = found or _split(random, region, target_error or _RARE_GOAL, patience * _MAX_ROUNDS)
    log, error, parts = found
    seeds, noise, weights = map(np.concatenate, zip(*parts, strict=True))
    marks = (random.random() + np.arange(num_draws)) / num_draws * weights.sum()
    rows = random.permutation(np.searchsorted(np.cumsum(weights)[:-1], marks))
    positions, blur = region.positions(random, seeds[rows], noise[rows])
    if blur > _MOST_BLUR:
        raise ValueError(f"The condition's region is as thin as rounding. {_NO_VOLUME} {_FINER}")
    return Share(log, math.hypot(error, blur), positions)


def _share_of_draws(condition: Frozen, draws: Any) -> Share:
    """Count in the few draws of a prior that has no sampler in JAX."""
    inside = np.asarray(holds(condition, draws))
    if not inside.any():
        raise ValueError(
            f"None of {len(inside)} draws from the prior meets the condition, and more cannot be "
            "made, because one of its distributions has no sampler in JAX. Check the condition, or "
            "use another distribution."
        )
    mass = Mass().add(np.where(inside, 0, -np.inf))
    # If every draw is inside, about one more might not have been.
    error = max(mass.error, 1 / len(inside))
    return Share(mass.log, error, jax.tree.map(lambda x: np.asarray(x)[inside], draws))


def _count(
    random: np.random.Generator, region: Region, goal: float, most: int
) -> tuple[float, float, list[_Points]] | None:
    """Return None if the first batch shows that the region is rare."""
    kept: list[_Points] = []

    def batch() -> np.ndarray:
        hits = []
        for _ in range(max(batch_size(region.dimension) // region.num_rows, 1)):
            seeds, noise = fresh(random, region.num_rows, region.dimension)
            hits.append(inside := _num_met(region, seeds, noise) > 0)
            if inside.any() and sum(len(x.seeds) for x in kept) < _LEAST_HITS:
                kept.append(_Points(seeds[inside], noise[inside], np.ones(inside.sum())))
        return np.where(np.concatenate(hits), 0, -np.inf)

    if np.mean(np.exp(first := batch())) < _RARE:
        return None
    goal = min(goal, _LEAST_HITS**-0.5)
    (mass,) = count_draws(lambda number: [batch() if number else first], goal, most)
    return mass.log, mass.error, kept


def _split(
    random: np.random.Generator, region: Region, goal: float, most: int
) -> tuple[float, float, list[_Points]]:
    """Reach each alternative on its own, and share each point among those that it meets.

    Particles that chased whichever alternative is nearest could lose a larger one on the way.
    """
    totals, parts = np.zeros((0, NUM_RUNS)), []
    unreached: dict[int, float] = {}  # with a bound on the share of each
    for _ in range(most):
        totals = np.vstack([totals, np.zeros(NUM_RUNS)])
        for index in sorted(set(range(region.num_alternatives)) - set(unreached)):
            shares, found = split(
                random,
                lambda *points, index=index: region.shortfalls(*points)[:, index],
                region.num_rows,
                region.dimension,
            )
            if found is None:
                unreached[index] = shares.mean() / NUM_RUNS
                continue
            seeds, noise = found.seeds.ravel(), found.noise.reshape(region.num_rows, -1)
            weights = shares[:, None] / _num_met(region, seeds, noise).reshape(NUM_RUNS, -1)
            totals[-1] += weights.mean(axis=1)
            parts.append(_Points(seeds, noise, weights.ravel()))
        if not parts:
            raise ValueError(_nothing_meets(max(unreached.values())))
        error = np.std(totals, ddof=1) / math.sqrt(totals.size) / totals.mean()
        if error < goal:
            break
    return (
        math.log(totals.mean()),
        math.hypot(error, sum(unreached.values()) / totals.mean()),
        parts,
    )


def _num_met(region: Region, seeds: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.sum(~region.shortfalls(seeds, noise).any(axis=-1), axis=-1)


def _nothing_meets(bound: float) -> str:
    text = (
        "No draw from the prior meets the condition, and a search found none: its share is below "
        f"about {max(bound, SMALLEST_SHARE):.0e}. Check that its parts agree with each other and "
        "with the prior's bounds. A rare region is found only if it is written as comparisons, "
        f"joined by &, |, ~, jnp.all and jnp.any. {_NO_VOLUME}"
    )
    return text if jax.config.jax_enable_x64 else f"{text} {_FINER}"  # type: ignore[attr-defined]
