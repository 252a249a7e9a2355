"""Fitting the first family that comes close to the posterior, in an order that suits its size."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._bridge.folds import fold_rows
from jaxcopula._bridge.quasi import compile_sampling
from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._densities.base import Density
from jaxcopula._densities.transport import Chain, Transport
from jaxcopula._fitting.architecture import padded_size
from jaxcopula._fitting.training import FlowFit, compile_training, fit_flow
from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import add, is_eager, light
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.target import evaluate_with_gradients
from jaxcopula._steps.families import Candidate, Search, best_of, is_close
from jaxcopula._structure.pattern import cost_of_pattern
from jaxcopula._structure.probe import Probe, Sample

_MAX_SMALL_DIMENSION = 256
_MAX_SPARE_FLOW_DIMENSION = 512
_MAX_DENSE_DIMENSION = 2000
_DRAWS_A_SMALL_PARAMETER, _DRAWS_A_DENSE_PARAMETER = 3, 4
_TRAINING_ELEMENTS = 10**7
_FEWEST_TRAINING_ROWS = 640

NO_GRADIENTS = Check(
    "no_gradients",
    "The log density has no usable gradient at most draws, so the proposal was fitted without "
    "it. The estimate is as valid, but less precise.",
    Severity.NOTE,
)


class Fit(NamedTuple):
    best: Candidate  # fitted without the draws of the first fold
    flows: tuple[FlowFit, ...]  # for each fold: flows alone are fitted both ways
    log_densities: Any  # (chain, draw)
    findings: Findings
    num_probes: int = 0  # evaluations beyond one at each draw

    @property
    def density(self) -> Density:
        return self.flows[0].flow if self.flows else self.best.transport

    def counting(self, num_gradients: int) -> "Fit":
        if not num_gradients:
            return self
        found = self.findings.values
        lacking = loops.arrays_for(found).asarray(found[NO_GRADIENTS.name])
        total = add(found["num_gradients"], num_gradients * ~lacking)
        findings = self.findings | Findings({"num_gradients": total})
        return self._replace(findings=findings, num_probes=self.num_probes + num_gradients)

    def challenged_by(self, others: Any) -> "Fit":
        best = best_of(itertools.chain([self.best], others))
        return self if best is self.best else self._replace(best=best, flows=())


def compile_flows_ahead(draws: Any) -> None:
    """If flows are to be fitted to these draws, compile their stages while other work goes on."""
    if is_eager(draws) and _is_small(draws):
        _compile_flows(padded_size(draws.shape[2]), draws.dtype, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.cache
def _compile_flows(size: int, dtype: Any, wide: bool) -> None:
    compile_sampling(compile_training(size, dtype))


def _is_small(draws: Array) -> bool:
    num_draws, dimension = draws.shape[0] * draws.shape[1], draws.shape[2]
    return dimension <= min(_MAX_SMALL_DIMENSION, num_draws // _DRAWS_A_SMALL_PARAMETER)


@np.errstate(all="ignore")  # a fit that overflows loses on the held-out draws
def fit_density(posterior: Posterior, draws: Array, max_probes: int) -> Fit:
    """`max_probes` is how many gradients may go into looking for structure."""
    num_draws, dimension = draws.shape[0] * draws.shape[1], draws.shape[2]
    dense = dimension <= min(num_draws // _DRAWS_A_DENSE_PARAMETER, _MAX_DENSE_DIMENSION)
    probe = Probe(posterior.target)
    if _is_small(draws):
        fit = _fit_small(posterior, draws, probe, max_probes)
    elif dense and max_probes < num_draws // 2 + 2 * cost_of_pattern(dimension):
        fit = _fit_flows(posterior, draws)[0]
    else:
        fit = _fit_large(posterior, draws, probe, max_probes, dense)

    if fit.best.found:
        structure = Check.literal("structure", fit.best.found, Severity.NOTE).fires(np.True_)
        fit = fit._replace(findings=fit.findings | structure)
    return fit.counting(probe.num_gradients)


def _fit_flows(posterior: Posterior, draws: Array) -> tuple[Fit, tuple[Sample, Sample]]:
    """The fit, and the first fold's training and held-out draws."""
    log_densities, gradients = evaluate_with_gradients(posterior.target, draws)
    pairs, findings = _split(draws, log_densities, gradients)
    flows = tuple(loops.map_at_once(_fit_fold, pairs))
    flow = flows[0].flow
    best = Candidate(Transport(Chain(()), flow.centre, flow), flows[0].held_out_ratios)
    return Fit(best, flows, log_densities, findings), pairs[0]


def _fit_small(posterior: Posterior, draws: Array, probe: Probe, max_probes: int) -> Fit:
    fit, pair = _fit_flows(posterior, draws)
    if not max_probes or is_close(fit.best) or not np.isfinite(fit.log_densities).all():
        return fit
    training, held_out = (Sample(*map(np.asarray, sample)) for sample in pair)
    search = Search(probe, posterior.coordinates.names, training, held_out, max_probes)
    return fit.challenged_by(search.small_families())


def _fit_large(posterior: Posterior, draws: Any, probe: Probe, max_probes: int, dense: bool) -> Fit:
    """Gradients are taken only at the draws that train, since they are as large as the draws."""
    arrays: Any = np if is_eager(posterior) else jnp
    rows = arrays.asarray(draws).reshape(-1, draws.shape[-1])
    held_out, training = fold_rows(np.arange(len(rows)).reshape(draws.shape[:2]), 2)
    count = min(len(training), max(_FEWEST_TRAINING_ROWS, _TRAINING_ELEMENTS // rows.shape[1]))
    sample = probe.sample(rows[training[np.arange(count) * len(training) // count]])
    lacking = 2 * arrays.sum(arrays.all(arrays.isfinite(sample.gradients), axis=1)) < count
    if dense and lacking:
        return _fit_flows(posterior, draws)[0]

    log_densities = probe.log_densities(rows)
    unseen = Sample(rows[held_out], log_densities[held_out], None)
    search = Search(probe, posterior.coordinates.names, sample, unseen, max_probes)
    best = search.large_family()
    spare = dense and rows.shape[1] <= _MAX_SPARE_FLOW_DIMENSION and search.affords(len(rows))
    if spare and not is_close(best):
        return _fit_flows(posterior, draws)[0]._replace(num_probes=len(rows)).challenged_by([best])
    findings = NO_GRADIENTS.fires(lacking, num_gradients=np.int32(0))
    return Fit(best, (), log_densities.reshape(draws.shape[:2]), findings)


@light
def _split(
    draws: Array, log_densities: Array, gradients: Array
) -> tuple[list[tuple[Sample, Sample]], Findings]:
    """Each fold's training and held-out draws."""
    folded = [fold_rows(values, 2) for values in (draws, log_densities, gradients)]
    first, second = (Sample(*(values[index] for values in folded)) for index in range(2))
    count = jnp.sum(jnp.all(jnp.isfinite(gradients), axis=-1))
    lacking = NO_GRADIENTS.fires(2 * count < log_densities.size, num_gradients=count)
    return [(second, first), (first, second)], lacking


def _fit_fold(pair: tuple[Sample, Sample]) -> FlowFit:
    return fit_flow(*pair)
