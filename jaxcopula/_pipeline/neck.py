"""The two ends of the pipeline for a funnel: integrating its latent variables out, and back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._algorithms.roots import diagonals, roots
from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.model import Model
from jaxcopula._pipeline.stages import Cost
from jaxcopula._proposals.family import Fit, random_base
from jaxcopula._proposals.linear import Affine, Dense
from jaxcopula._proposals.transport import Chain, Step, Transport
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.random import normals
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.smc import NUM_RUNS
from jaxcopula._structure.funnels.collapsed import Collapsed, collapse, margins_within
from jaxcopula._structure.funnels.conditional import Hierarchy
from jaxcopula._structure.funnels.correction import SAFE_MARGIN, correct
from jaxcopula._structure.modes.search import Effort

_ROWS_FOR_A_REFERENCE, _WIDENING = 1024, 4.0
_ROWS_A_CORRELATED = 32  # parameter
_USUAL_STEPS = 6  # of Newton's method
_MOST_ERROR, _MOST_ROUNDED, _LEAST_MISSED = 0.1, 0.003, 0.005

UNMEASURED_NECK = Check(
    "unmeasured_neck",
    "The posterior is a funnel, whose neck was not measured: for want of a budget or a gradient, "
    "or because its latent variables are far from normal or have several modes. The estimate "
    "may be too low. Write the hierarchy in its non-centred form. If you set a budget, search=True "
    "spends what measuring the neck takes.",
)
ROUNDED_NECK = Check(
    "rounded_neck",
    "The neck of the posterior's funnel is lost in rounding, where it holds at least "
    "{share_rounded:.1%} of the mass. Write the hierarchy in its non-centred form. Inside jit, "
    'float64 may do: jax.config.update("jax_enable_x64", True).',
)
MISSED_NECK = Check(
    "missed_neck",
    "The posterior is a funnel, and the chains missed about {missed_share:.1%} of it, or did not "
    "mix. The estimate does not rest on them and includes the neck, but your other summaries of "
    "these chains are wrong: use result.draws.",
    Severity.CAUTION,
)
DIVERGED_IN_NECK = Check(
    "many_divergences",
    "The sampler diverged on {num_divergences:,} of its draws, as it does in a funnel. The "
    "estimate does not rest on those draws.",
    Severity.CAUTION,
)


@lightly_compiled
def rough_density(chains: Array) -> Transport:
    """Return the normal with these draws' moments. If it is large it has no correlations."""
    rows = chains.reshape(-1, chains.shape[-1])
    centre, scale = jnp.mean(rows, axis=0), jnp.std(rows, axis=0)
    steps: list[Step] = [Affine(centre, scale)]
    if _ROWS_A_CORRELATED * len(centre) <= len(rows):
        standard = (rows - centre) / scale
        factor, inverse = roots(standard.T @ standard / len(rows))
        steps.append(Dense(factor.T, inverse.T, jnp.sum(jnp.log(diagonals(factor)))))
    return Transport(Chain(tuple(steps)), centre)


class Funnel(NamedTuple):
    hierarchy: Hierarchy
    is_scale: np.ndarray  # (shared,): whether it changes the width of the latent variables
    limits: np.ndarray  # as in `Collapsed`
    is_normal: bool  # whether they are normal, given the shared parameters
    description: str
    goal: Any  # for the standard error of the correction
    size: int  # of a round of the correction, and so of the draws
    max_gradients: int
    effort: Effort  # of a first search of the shared parameters

    def collapse(self, key: Array, posterior: Posterior, prior_rows: Any) -> Model:
        shared = self.hierarchy.shared
        rows = prior_rows
        if posterior.draws is not None:
            rows = evenly_spread(posterior.draws, _ROWS_FOR_A_REFERENCE)
        known = self.limits.astype(rows.dtype), self.is_normal
        collapsed, has_one_mode = collapse(posterior.target, self.hierarchy, rows, *known)
        wide = (
            _widened(key, rows, shared, self.is_scale)
            if prior_rows is None
            else prior_rows[:, shared]
        )
        return Model(collapsed, None, np.zeros((0, len(shared)), rows.dtype), wide, has_one_mode)

    @property
    def price(self) -> int:
        """Roughly, the evaluations of the whole density that go into one of the collapsed."""
        return 2 * len(self.hierarchy.moves) * (1 if self.is_normal else _USUAL_STEPS) + 2

    def check(self, model: Model, chains: Array) -> Findings:
        """Judge a collapse by some draws of the shared parameters."""
        return self._findings(~model.has_one_mode, _share_rounded(chains, self.limits))

    def check_chains(self, chains: Array, own: Array, found: Findings) -> Findings:
        """Say what the user's chains missed, beside our own draws."""
        findings = _missed(chains, own, self.hierarchy.shared, found.values["chains_unmixed"])
        if DIVERGED_IN_NECK.name in found.values:
            findings |= DIVERGED_IN_NECK.fires(found.values[DIVERGED_IN_NECK.name])
        return findings

    def _findings(self, is_unmeasured: Array, rounded: Array) -> Findings:
        findings = Check.literal("followed_neck", self.description, Severity.NOTE).fires(np.True_)
        findings |= UNMEASURED_NECK.fires(is_unmeasured)
        return findings | ROUNDED_NECK.fires(rounded > _MOST_ROUNDED, share_rounded=rounded)

    def restore(
        self, key: Array, posterior: Posterior, model: Model, fit: Fit, verdict: Verdict, cost: Cost
    ) -> tuple[Verdict, Transport, Array, Cost]:
        """Return the verdict on the whole posterior, a rough density, draws, and the cost."""
        sampler = fit.samplers[0]
        assert isinstance(model.target, Collapsed)

        def propose(key: Array, count: int) -> tuple[Array, Array]:
            return sampler.propose(random_base(key, sampler, count, posterior.start.dtype))

        found = correct(key, model.target, propose, self.goal, self.size, self.max_gradients)
        log_ratio, error, rounded, price, spent, rows = found
        is_unmeasured = ~(error < _MOST_ERROR) | ~model.has_one_mode
        findings = verdict.findings | self._findings(is_unmeasured, rounded)
        total, draws = (
            price * cost.num_evaluations + spent,
            rows.reshape(NUM_RUNS, -1, rows.shape[1]),
        )
        whole = verdict.log_evidence + log_ratio, jnp.hypot(verdict.std_error, error), findings
        return Verdict(*whole), rough_density(draws), draws, Cost(total, total)


@lightly_compiled
def _widened(key: Array, rows: Array, shared: Array, is_scale: Array) -> Array:
    """Spread draws of the shared parameters well beyond the chains, which may be stuck."""
    rows, noise = rows[:, shared], normals(key, 0, (len(rows), len(shared)), rows.dtype)
    centre = jnp.median(rows, axis=0)
    return centre + _WIDENING * (rows - centre) + jnp.where(is_scale, 2 * noise, 0)


@lightly_compiled
def _share_rounded(chains: Array, limits: Array) -> Array:
    return jnp.mean(margins_within(limits, chains) < SAFE_MARGIN, dtype=chains.dtype)


@lightly_compiled
def _missed(chains: Array, own: Array, shared: Array, is_unmixed: Array) -> Findings:
    """The share that chains missed lies beyond all of their draws, in some shared parameter."""
    rows = own.reshape(-1, own.shape[-1])
    low, high = (f(chains[..., shared], axis=(0, 1)) for f in (jnp.min, jnp.max))
    is_beyond = jnp.any((rows[:, shared] < low) | (rows[:, shared] > high), axis=1)
    missed = jnp.mean(is_beyond, dtype=rows.dtype)
    usual = 2 * len(shared) / (chains.shape[0] * chains.shape[1])  # beyond even exact draws
    return MISSED_NECK.fires((missed > _LEAST_MISSED + usual) | is_unmixed, missed_share=missed)
