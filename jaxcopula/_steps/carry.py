"""Draws of a density that is too far from the sampled one for weights to reach."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._annealing.runs import carry_proposals
from jaxcopula._annealing.sweep import Ends
from jaxcopula._checks import Findings, raise_if_unusable
from jaxcopula._modes.scout import MAX_SHAPED_DIMENSION
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.prior import prior_draws
from jaxcopula._posterior.screening import draws_needed
from jaxcopula._posterior.weights import systematic
from jaxcopula._steps.budget import Budget
from jaxcopula._steps.fit import Fit, fit_density
from jaxcopula._steps.reuse import only
from jaxcopula._steps.reweigh import Reweighed, are_equal
from jaxcopula._tempering.checks import check_arrival, check_spread
from jaxcopula._tempering.reference import Reference, fit_reference
from jaxcopula._tempering.smc import NUM_RUNS, moved, temper

_NUM_SNAPSHOTS, _MOVES_A_SNAPSHOT = 2, 3
_PRIOR_DRAWS = 1024
_LOGISTIC_SCALE = 0.7  # in deviations: a little wider than the draws


class Carried(NamedTuple):
    draws: Array  # (run, draw, dimension)
    findings: Findings
    num_gradients: int
    fit: Fit | None = None  # if there are too few draws to fit another


def carry(
    key: Array, base: Posterior, other: Posterior, seen: Reweighed, budget: Budget
) -> Carried:
    if seen.chains.shape[-1] > MAX_SHAPED_DIMENSION:
        return _along_a_transport(key, base, other, seen, budget)
    population = temper(key, other.target, _reference(key, other, seen))
    findings = check_arrival(population)
    raise_if_unusable(findings, ())
    snapshots = []
    for _ in range(_NUM_SNAPSHOTS):
        population = moved(other.target, population, _MOVES_A_SNAPSHOT)
        snapshots.append(np.asarray(population.particles.points))
    draws = np.stack(snapshots, axis=2).reshape(NUM_RUNS, -1, seen.chains.shape[-1])
    findings |= check_spread(population)
    return Carried(jax.device_put(draws), findings, int(population.num_gradients))


def _reference(key: Array, other: Posterior, seen: Reweighed) -> Reference:
    """The draws' centre and correlations, with heavier tails that reach the mass beyond them."""
    rows = seen.inside
    dimension, dtype = rows.shape[1], rows.dtype
    centre, covariance = np.asarray(other.start), np.eye(dimension)
    if len(rows) >= 2 * draws_needed(dimension):
        centre, covariance = np.mean(rows, axis=0), np.atleast_2d(np.cov(rows.T))
    elif other.prior.is_known:
        prior = fit_reference(prior_draws(key, other.prior, other.coordinates, _PRIOR_DRAWS))
        centre, covariance = (
            np.asarray(prior.centre),
            np.diag(np.square(2 * np.asarray(prior.scale))),
        )
    covariance = covariance + np.diag(seen.reach**2 + 1e-6 * np.diag(covariance))
    scale = np.sqrt(np.diag(covariance))
    colouring = np.linalg.cholesky(covariance / np.outer(scale, scale)).T
    parts: Any = centre, _LOGISTIC_SCALE * scale, colouring, np.linalg.inv(colouring)
    return Reference(*jax.device_put([np.asarray(part, dtype) for part in parts]))


def _along_a_transport(
    key: Array, base: Posterior, other: Posterior, seen: Reweighed, budget: Budget
) -> Carried:
    """Tempering's dense metric will not do, so particles move in the coordinates of a fit."""
    rows = seen.inside
    dimension, count = rows.shape[1], len(rows) // 2
    if len(rows) < 2 * draws_needed(dimension) or not seen.weights.any():
        raise ValueError(
            "Nearly all the draws lie outside its support, and with over "
            f"{MAX_SHAPED_DIMENSION} parameters new ones cannot be made. Sample it with NUTS."
        )
    draws = jax.device_put(rows[: 2 * count].reshape(2, count, dimension))
    # Gradients that disagree with the draws spoil a fit, so the base's are used where they apply.
    source = base if are_equal(base.coordinates, other.coordinates) else other
    fit = fit_density(dataclasses.replace(source, draws=draws), draws, budget.max_probes)
    ratios = only(fit, other, draws, 0).best.ratios
    ends = Ends(other.target, fit.best.transport, np.arange(dimension, dtype=np.int32))
    arrivals, spent = carry_proposals(key, ends, rows, ratios)
    weights = np.nan_to_num(np.exp(arrivals.log_ratios - np.max(arrivals.log_ratios)))
    runs = arrivals.points[systematic(weights, len(weights))].reshape(NUM_RUNS, -1, dimension)
    spent += math.prod(draws.shape[:2]) + fit.num_probes
    return Carried(jax.device_put(runs), Findings(), spent, fit)
