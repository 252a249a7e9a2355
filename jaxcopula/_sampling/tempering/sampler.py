"""Making draws of a whole posterior.

Tempering finds the wide modes and climbing the narrow ones. Jumps then weigh them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._proposals.family import Evaluated
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._proposals.mixture.density import Mixture
from jaxcopula._proposals.mixture.family import fit_mixture, joined
from jaxcopula._runtime.batching import map_factorisations
from jaxcopula._runtime.checks import Findings, raise_if_unusable
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.tempering.checks import check_arrival
from jaxcopula._sampling.tempering.jumps import JumpState, fit_seeds, independence_metropolis
from jaxcopula._sampling.tempering.moves import evaluated, suited_to
from jaxcopula._sampling.tempering.reference import Reference
from jaxcopula._sampling.tempering.smc import NUM_RUNS, Population, Sizes, temper
from jaxcopula._structure.modes.peaks import Peaks
from jaxcopula._structure.modes.search import Search
from jaxcopula._structure.probe import Sample
from jaxcopula._structure.symmetry.folding import Folding

_CHAIN_ROWS_FITTED = 1024
_PARTICLES_A_PARAMETER = 16  # of a component


class EmptyStart(ValueError):
    """Every point from which some run of the tempering starts is outside the support."""


class Draws(NamedTuple):
    """The draws that are bridged. If the user gave them, the other fields are empty."""

    chains: Any  # (chain or run, draw, dimension)
    evaluated: Evaluated | None = None
    mixture: Mixture | None = None  # fitted to the runs of the second half
    particles: Any = None  # as the tempering left them
    population: Population | None = None
    chains_fit: Mixture | None = None  # to the chains that these draws replace
    findings: Findings = Findings()
    num_gradients: Any = 0


def tempered(key: Array, target: Target, reference: Reference, sizes: Sizes) -> Population:
    population = temper(key, target, reference, sizes)
    raise_if_unusable(check_arrival(population), (), EmptyStart)
    return population


class Tempering(NamedTuple):
    sizes: Sizes = Sizes()
    most_seeds: int | None = None  # peaks, the heaviest first; by default all that were measured

    def draw(
        self,
        key: Array,
        target: Target,
        population: Population,
        folding: Folding | None,
        found: Search | None,
        chains: Any,
    ) -> Draws:
        """`chains` are the user's. They and the peaks that were `found` seed the jumps."""
        points = population.particles.points
        points = points if folding is None else folding.gather(points)
        findings = check_arrival(population)
        population = _at_posterior(population, evaluated(target, points))
        mixture, seeds = _fit_particles(key, population.particles), []
        if found is not None and found.peaks is not None and self.most_seeds != 0:
            seeds = [_at_peaks(found.peaks, self.most_seeds)]
        chains_fit = None
        spent: Array | int = 0
        if chains is not None:
            chains_fit = _fit_chains(folded_in(key, 1), target, chains)
            seeds, spent = [chains_fit, *seeds], _CHAIN_ROWS_FITTED
        if seeds:
            settled, cost = fit_seeds(
                folded_in(key, 2), target, population, _joined(*seeds), self.sizes
            )
            mixture, spent = _joined(mixture, settled), spent + cost
        jumped = independence_metropolis(target, population, mixture, self.sizes)
        draws = _collected(jumped)
        spent += jumped.population.num_gradients
        parts = draws.chains, draws, jumped.mixture, points, jumped.population, chains_fit
        return Draws(*parts, findings, spent)


@lightly_compiled
def _fit_particles(key: Array, particles: Sample) -> Mixture:
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), particles)
    count = len(rows.points) // (_PARTICLES_A_PARAMETER * rows.points.shape[1])
    return fit_mixture(folded_in(key, 0), rows, int(np.clip(count, 1, 16)))


@lightly_compiled
def alternate_stretches(chains: Array) -> tuple[Array, Array]:
    is_odd = np.arange(chains.shape[1]) * min(16, chains.shape[1]) // chains.shape[1] % 2 == 1
    first, second = (chains[:, x].reshape(-1, chains.shape[-1]) for x in (~is_odd, is_odd))
    return first, second


def _fit_chains(key: Array, target: Target, chains: Array) -> Mixture:
    """Fit every other stretch of the chains, so that the rest can show how far the fit reaches."""
    rows = alternate_stretches(chains)[0]
    rows = rows[np.linspace(0, len(rows) - 1, _CHAIN_ROWS_FITTED).astype(int)]
    sample = Sample(rows, *evaluate_rows(target, rows, True))
    return fit_mixture(key, sample, int(np.clip(32 // rows.shape[1], 4, 16)))


@lightly_compiled(static_argnames="count")
def _at_peaks(peaks: Peaks, count: int | None) -> Mixture:
    """Laplace's mass may be far out, so half of the weight goes to all that are not hopeless."""
    heaviest = jnp.argsort(-peaks.log_masses)[:count]
    peaks = jax.tree.map(lambda x: x[heaviest], peaks._replace(owners=None, num_gradients=None))
    dimension, dtype = peaks.points.shape[1], peaks.points.dtype
    in_use = peaks.log_masses > jnp.max(peaks.log_masses) - 20 - dimension / 2
    identity = jnp.eye(dimension, dtype=dtype)
    whitenings, colourings = (
        jnp.where(in_use[:, None, None], x, identity) for x in (peaks.whitenings, peaks.colourings)
    )
    shares = in_use.astype(dtype) / jnp.sum(in_use.astype(dtype)) + jax.nn.softmax(peaks.log_masses)
    return Mixture(
        jnp.log(jnp.where(in_use, shares / 2, 0)),
        jnp.where(in_use[:, None], peaks.points, 0),
        whitenings,
        colourings,
        map_factorisations(lambda matrix: jnp.linalg.slogdet(matrix)[1], colourings),
    )


def _joined(first: Mixture, second: Mixture | None = None) -> Mixture:
    return first if second is None else joined(first, second)


@lightly_compiled
def _at_posterior(population: Population, particles: Sample) -> Population:
    kernel = suited_to(
        population.kernel._replace(exponent=jnp.ones((), particles.points.dtype)), particles
    )
    spent = jnp.int32(particles.log_densities.size)  # the tempering has been counted already
    return population._replace(kernel=kernel, particles=particles, num_gradients=spent)


@lightly_compiled
def _collected(jumped: JumpState) -> Evaluated:
    draws = jumped.draws.reshape(NUM_RUNS, -1, jumped.draws.shape[-1])
    values = jumped.log_densities.reshape(NUM_RUNS, -1)
    held_out = Sample(rows_by_half(draws, 2)[0], rows_by_half(values, 2)[0], None)
    has_gradients = jnp.any(jumped.population.particles.gradients != 0)
    return Evaluated(draws, values, [(held_out, held_out)], has_gradients, 0, 0)
