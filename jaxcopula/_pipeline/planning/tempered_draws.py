"""Draws of a density that is too far from the sampled one for weights to reach."""

from typing import Any

import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.screening import draws_needed
from jaxcopula._pipeline.planning.reweighting import Reweighed
from jaxcopula._pipeline.survey import rows_from_prior
from jaxcopula._runtime.checks import Findings
from jaxcopula._sampling.tempering.checks import check_arrival, check_spread
from jaxcopula._sampling.tempering.reference import Reference, fit_reference
from jaxcopula._sampling.tempering.sampler import Draws, tempered
from jaxcopula._sampling.tempering.smc import NUM_RUNS, Sizes, moved
from jaxcopula._structure.modes.search import MAX_SHAPED_DIMENSION

_SMALL, _LARGE = Sizes(num_snapshots=2), Sizes(32, 0, num_snapshots=20, moves_a_level=3)
_MOVES_A_SNAPSHOT, _SNAPSHOTS_DISCARDED = 3, 10
_LOGISTIC_SCALE = 0.7  # in deviations: a little wider than the draws


def temper_from(key: Array, other: Posterior, seen: Reweighed) -> Draws:
    """A large posterior has few particles, which then run on as Markov chains."""
    dimension = len(other.start)
    is_small = dimension <= MAX_SHAPED_DIMENSION
    sizes, discarded = (_SMALL, 0) if is_small else (_LARGE, _SNAPSHOTS_DISCARDED)
    population = tempered(key, other.target, _reference(key, other, seen, is_small), sizes)
    findings = check_arrival(population) | (check_spread(population) if is_small else Findings())
    snapshots = []
    for number in range(discarded + sizes.num_snapshots):
        population = moved(other.target, population, _MOVES_A_SNAPSHOT)
        snapshots += [np.asarray(population.particles.points)] * (number >= discarded)
    chains = np.stack(snapshots, axis=2).reshape(NUM_RUNS, -1, dimension)
    return Draws(chains, findings=findings, num_gradients=int(population.num_gradients))


def _reference(key: Array, other: Posterior, seen: Reweighed, is_small: bool) -> Reference:
    """Take the draws' centre and correlations, with heavier tails that reach beyond them."""
    rows, dimension = seen.inside, len(other.start)
    centre, variances, correlation = np.asarray(other.start), np.ones(dimension), None
    if len(rows) >= 2 * draws_needed(dimension):
        centre, variances = np.mean(rows, axis=0), np.var(rows, axis=0)
        correlation = np.atleast_2d(np.corrcoef(rows.T)) if is_small else None
    elif (from_prior := rows_from_prior(key, other)) is not None:
        prior = fit_reference(from_prior)
        centre, variances = np.asarray(prior.centre), np.square(2 * np.asarray(prior.scale))
    scale = np.sqrt(1.000001 * variances + seen.reach**2)
    parts: Any = [centre, _LOGISTIC_SCALE * scale]
    if correlation is not None:
        shares = np.sqrt(variances) / scale
        colouring = np.linalg.cholesky(
            correlation * np.outer(shares, shares) + np.diag(1 - shares**2)
        ).T
        parts += [colouring, np.linalg.inv(colouring)]
    arrays: list[Any] = [np.asarray(part, rows.dtype) for part in parts]
    return Reference(*arrays)
