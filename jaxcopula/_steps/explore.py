"""Making draws of the whole posterior, and bridging them.

Tempering finds the wide modes and climbing the narrow ones. Jumps then weigh them all.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._bridge.folds import fold_rows
from jaxcopula._bridge.verdict import Verdict
from jaxcopula._checks import Findings, raise_if_unusable
from jaxcopula._densities.base import Density
from jaxcopula._densities.mixture import Mixture
from jaxcopula._fitting.mixture import clustered, joined, peak_widths, refit
from jaxcopula._modes.climb import climb
from jaxcopula._modes.peaks import Peaks, find_peaks, most_peaks
from jaxcopula._modes.scout import BATCH, MAX_SHAPED_DIMENSION, MAX_STEPS, Effort
from jaxcopula._numerics.staging import is_eager, light
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.prior import prior_draws
from jaxcopula._steps.anneal import refine
from jaxcopula._steps.bridge import bridge
from jaxcopula._steps.budget import Budget
from jaxcopula._steps.families import Candidate
from jaxcopula._steps.fit import Fit, fit_density
from jaxcopula._steps.look import Lookout, counted
from jaxcopula._structure.probe import Probe, Sample
from jaxcopula._tempering.checks import check_arrival, check_runs
from jaxcopula._tempering.moves import evaluated, suited_to
from jaxcopula._tempering.reference import Reference, fit_reference
from jaxcopula._tempering.smc import NUM_RUNS, Population, fresh_noise, temper
from jaxcopula._tempering.stirring import Stirred, settle, stir

_THOROUGH = Effort(num_starts=4 * BATCH, allowance=60_000)
_PRIOR_DRAWS = 1024
_ROUNDS_OF_PROPOSALS, _AMPLE_PRECISION = 4, 0.001
_MIXTURE_SUFFICES = 0.01  # above this error, the other families are tried


class Outcome(NamedTuple):
    verdict: Verdict
    density: Density
    draws: Array | None = None  # (run, draw, dimension), if they were made here


class Exploration(NamedTuple):
    outcome: Outcome
    log_densities: Array  # at its draws
    chains: np.ndarray | None  # the user's, in the copy that was kept
    chains_fit: Mixture | None


def from_prior(key: Array, posterior: Posterior, budget: Budget) -> Outcome:
    """The evidence of a posterior that has no draws."""
    dimension = len(posterior.start)
    if not posterior.prior.is_known:
        raise ValueError(
            "evidence needs posterior draws. This Posterior has none, and they cannot be made "
            f"because {posterior.prior.why_unknown}, or pass draws to jc.from_draws or an adapter."
        )
    if dimension > MAX_SHAPED_DIMENSION:
        raise ValueError(
            f"evidence makes draws of at most {MAX_SHAPED_DIMENSION} parameters, and this model "
            f"has {dimension:,}. Sample it with NUTS, and pass the draws."
        )
    lookout = Lookout(key, posterior) if is_eager((key, posterior, budget)) else None
    if lookout is None:
        rows: Any = prior_draws(
            _keys(key)[-1], posterior.prior, posterior.coordinates, _PRIOR_DRAWS
        )
    else:
        rows = lookout.prior_rows
    reference = fit_reference(rows.astype(posterior.start.dtype))
    return explore(key, posterior, reference, budget, lookout).outcome


def explore(
    key: Array,
    posterior: Posterior,
    reference: Reference,
    budget: Budget,
    lookout: Lookout | None,
    chains: np.ndarray | None = None,
    known: Any = (),
) -> Exploration:
    """`chains` are the user's, and `known` are points to climb from. Both need a `lookout`."""
    keys, target = _keys(key), posterior.target
    population = temper(keys[0], target, reference)
    findings = check_arrival(population)
    raise_if_unusable(findings, ())
    chains_fit, particles = None, population.particles.points
    peaks: Peaks | None
    if lookout is None or not budget.max_search:
        probe = Probe(target, BATCH)
        peaks, spent = _climbed(keys[1], probe, population, reference)
    else:
        before, points = lookout.probe.num_gradients, np.asarray(particles)
        # Relatives are alike, so one run on its own would seem to favour some labels.
        copies = lookout.copies(points.reshape(1, -1, points.shape[-1]))
        if copies is not None:
            points = copies.gather(points, lookout.rng)
            chains = None if chains is None else copies.gather(chains, lookout.rng)
            target, particles = copies.fold(points.dtype).applied_to(target), jax.device_put(points)
            findings |= counted(copies)
        scouting = lookout.scout(points, copies, _THOROUGH, known)
        peaks = scouting.peaks if scouting else None
        if chains is not None:
            chains_fit = _fit_chains(keys[2], lookout.probe, chains)
        spent = lookout.probe.num_gradients - before
        findings |= Findings({"num_starts": len(scouting.climbs.arrived) if scouting else 0})

    population = _at_posterior(population, evaluated(target, particles))
    mixture = _fit_particles(keys[3], population.rows)
    if (seeds := _seeds(peaks, chains_fit)) is not None:
        seeds, cost = settle(keys[4], target, population.kernel, seeds)
        mixture, spent = _joined(mixture, seeds), spent + cost
    stirred = stir(target, population, mixture)
    draws, log_densities, ratios = _harvest(stirred)
    folded = dataclasses.replace(posterior, target=target, draws=draws)
    outcome = _bridged(
        key, folded, Fit(Candidate(stirred.mixture, ratios), (), log_densities, Findings()), budget
    )
    findings |= check_runs(stirred.population, spent, outcome.verdict, peaks)
    verdict = outcome.verdict._replace(findings=outcome.verdict.findings | findings)
    return Exploration(outcome._replace(verdict=verdict), log_densities, chains, chains_fit)


def _bridged(key: Array, posterior: Posterior, fit: Fit, budget: Budget) -> Outcome:
    """With the mixture, and then with the other families if it is not close."""
    draws, target = posterior.draws, posterior.target
    assert draws is not None
    # Proposals cost little beside the tempering.
    ample = budget._replace(chosen=True)
    if budget.target_error is None and not budget.chosen:
        most = _ROUNDS_OF_PROPOSALS * budget.num_proposals
        ample = ample._replace(max_proposals=most, target_error=_AMPLE_PRECISION)
    no_annealing = budget._replace(max_gradients=0)
    first = refine(key, target, draws, fit, bridge(key, target, draws, fit, ample), no_annealing)
    enough = _MIXTURE_SUFFICES if budget.target_error is None else budget.target_error
    if not is_eager(first) or (first.std_error <= enough and first.findings.is_reliable()):
        return Outcome(first, fit.density, draws)

    other = fit_density(posterior, draws, budget.max_probes)
    second = refine(key, target, draws, other, bridge(key, target, draws, other, budget), budget)
    spent = sum(verdict.findings.values["num_evaluations"] for verdict in (first, second))
    if second.findings.values["poor_overlap"] or not second.std_error < first.std_error:
        second, other = first, fit
    findings = second.findings | Findings({"num_evaluations": spent})
    return Outcome(second._replace(findings=findings), other.density, draws)


def _climbed(
    key: Array, probe: Probe, population: Population, reference: Reference
) -> tuple[Peaks, Any]:
    """The search for peaks that works inside `jit`, and its cost."""
    starts, scales = _starts(key, population, reference)
    dimension = starts.shape[1]
    with np.errstate(all="ignore"):
        climbs = climb(probe, starts, scales, MAX_STEPS)
        peaks = find_peaks(probe, climbs, scales, 10 * reference.scale, most_peaks(dimension))
    return peaks, len(starts) * climbs.num_steps + peaks.num_gradients


@light
def _starts(key: Array, population: Population, reference: Reference) -> tuple[Array, Array]:
    rows = population.rows
    near = rows.points[:: len(rows.points) * 4 // BATCH]
    far = reference.push(fresh_noise(key, reference.centre)[1][0, : 2 * BATCH - len(near), 2:])
    return jnp.concatenate([near, far]), peak_widths(rows.gradients)


def _seeds(peaks: Peaks | None, chains_fit: Mixture | None) -> Mixture | None:
    if peaks is None or (is_eager(peaks) and not np.isfinite(peaks.log_masses).any()):
        return chains_fit
    peaks = peaks._replace(owners=None, num_gradients=None)
    if is_eager(peaks):  # a few sizes, so that other posteriors reuse the compiled stages
        count, dimension = peaks.points.shape
        size = min(max(4, 4 ** int(np.ceil(np.log(count) / np.log(4)))), most_peaks(dimension))
        rows = np.minimum(np.arange(size), count - 1)
        peaks = jax.tree.map(lambda values: values[rows], peaks)
        peaks.log_masses[count:] = -np.inf
    seeds = _at_peaks(peaks)
    return seeds if chains_fit is None else _joined(seeds, chains_fit)


@light
def _at_peaks(peaks: Peaks) -> Mixture:
    """Laplace's mass may be far out, so each that is not hopeless gets an equal weight."""
    dimension = peaks.points.shape[1]
    in_use = peaks.log_masses > jnp.max(peaks.log_masses) - 20 - dimension / 2
    identity = jnp.eye(dimension, dtype=peaks.points.dtype)
    whitenings, colourings = (
        jnp.where(in_use[:, None, None], x, identity) for x in (peaks.whitenings, peaks.colourings)
    )
    return Mixture(
        jnp.log(in_use / jnp.maximum(jnp.sum(in_use), 1)).astype(identity.dtype),
        jnp.where(in_use[:, None], peaks.points, 0),
        whitenings,
        colourings,
        jax.lax.map(lambda matrix: jnp.linalg.slogdet(matrix)[1], colourings),
    )


def _fit_chains(key: Array, probe: Probe, chains: np.ndarray) -> Mixture:
    """To every other stretch of the chains, so that the rest can show how far it reaches."""
    rows = alternate_stretches(chains)[0]
    sample = probe.sample(rows[np.linspace(0, len(rows) - 1, 1024).astype(int)])
    return _clusters(key, sample, int(np.clip(32 // rows.shape[1], 4, 16)))


def alternate_stretches(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_odd = np.arange(chains.shape[1]) * min(16, chains.shape[1]) // chains.shape[1] % 2 == 1
    first, second = (chains[:, x].reshape(-1, chains.shape[-1]) for x in (~is_odd, is_odd))
    return first, second


def _fit_particles(key: Array, rows: Sample) -> Mixture:
    return _clusters(key, rows, int(np.clip(128 // rows.points.shape[1], 1, 16)))


@light(static_argnames="count")
def _clusters(key: Array, sample: Sample, count: int) -> Mixture:
    return refit(clustered(key, sample, count), sample.points)


_joined = light(joined)


@light
def _keys(key: Array) -> list[Array]:
    return list(jax.random.split(jax.random.fold_in(key, 2**31 - 3), 6))


@light
def _at_posterior(population: Population, particles: Sample) -> Population:
    kernel = population.kernel._replace(exponent=jnp.ones_like(population.kernel.exponent))
    spent = population.num_gradients + particles.log_densities.size
    kernel = suited_to(kernel, particles)
    return population._replace(kernel=kernel, particles=particles, num_gradients=spent)


@light
def _harvest(stirred: Stirred) -> tuple[Array, Array, Array]:
    """The draws, their log densities, and the log ratios at those that the fit has not seen."""
    draws = stirred.draws.reshape(NUM_RUNS, -1, stirred.draws.shape[-1])
    log_densities = stirred.log_densities.reshape(NUM_RUNS, -1)
    held_out, values = fold_rows(draws, 2)[0], fold_rows(log_densities, 2)[0]
    return draws, log_densities, values - stirred.mixture.log_prob(held_out)
