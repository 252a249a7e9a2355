"""The two ends of the pipeline for a funnel: integrating its latent variables out, and back."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.model import Model
from jaxcopula._pipeline.stages import Cost
from jaxcopula._proposals.family import Fit
from jaxcopula._proposals.linear import Affine
from jaxcopula._proposals.transport import Chain, Transport
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import normals, uniforms
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.smc import NUM_RUNS
from jaxcopula._structure.funnels.collapsed import Collapsed, collapse
from jaxcopula._structure.funnels.conditional import Hierarchy
from jaxcopula._structure.funnels.correction import SAFE_MARGIN, correct

_ROWS_FOR_A_REFERENCE, _WIDENING = 1024, 4.0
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


def rough_density(rows: Any) -> Transport:
    """Return the normal with independent coordinates that has these rows' moments."""
    xp = loops.arrays_for(rows)
    centre, scale = xp.mean(xp.asarray(rows), axis=0), xp.std(xp.asarray(rows), axis=0)
    return Transport(Chain((Affine(centre, scale),)), centre)


class Funnel(NamedTuple):
    hierarchy: Hierarchy
    is_scale: np.ndarray  # (shared,): whether it changes the width of the latent variables
    limits: np.ndarray  # as in `Collapsed`
    is_normal: bool  # whether they are normal, given the shared parameters
    description: str
    goal: Any  # for the standard error of the correction
    size: int  # of a round of the correction, and so of the draws
    max_gradients: int

    def collapse(self, key: Array, posterior: Posterior, prior_rows: Any) -> Model:
        xp, shared = loops.arrays_for((key, posterior)), self.hierarchy.shared
        if posterior.draws is None:
            rows = prior_rows
        else:
            rows = xp.asarray(posterior.draws).reshape(-1, len(posterior.start))
            rows = rows[np.arange(_ROWS_FOR_A_REFERENCE) * len(rows) // _ROWS_FOR_A_REFERENCE]
        known = self.limits.astype(rows.dtype), self.is_normal
        collapsed, has_one_mode = collapse(posterior.target, self.hierarchy, rows, *known)
        wide = self.widened(key, rows[:, shared]) if prior_rows is None else prior_rows[:, shared]
        return Model(collapsed, None, wide[:0], wide, has_one_mode)

    @property
    def price(self) -> int:
        """Roughly, the evaluations of the whole density that go into one of the collapsed."""
        return 2 * len(self.hierarchy.moves) * (1 if self.is_normal else _USUAL_STEPS) + 2

    def check(self, model: Model, rows: Any) -> Findings:
        """Judge a collapse by some draws of the whole posterior."""
        assert isinstance(model.target, Collapsed)
        xp = loops.arrays_for((model, rows))
        margins = model.target.margins(xp.asarray(rows)[:, self.hierarchy.shared])
        rounded = xp.mean(margins < SAFE_MARGIN, dtype=rows.dtype)
        return self._findings(~model.has_one_mode, rounded)

    def _findings(self, is_unmeasured: Any, rounded: Any) -> Findings:
        note = Check.literal("followed_neck", self.description, Severity.NOTE)
        findings = note.fires(loops.arrays_for(rounded).asarray(True))
        findings |= UNMEASURED_NECK.fires(is_unmeasured)
        return findings | ROUNDED_NECK.fires(rounded > _MOST_ROUNDED, share_rounded=rounded)

    def widened(self, key: Array, shared: Any) -> Any:
        """Spread draws of the shared parameters well beyond the chains, which may be stuck."""
        xp, noise = loops.arrays_for((key, shared)), normals(key, 0, shared.shape, shared.dtype)
        centre = xp.median(shared, axis=0)
        return centre + _WIDENING * (shared - centre) + xp.where(self.is_scale, 2 * noise, 0)

    @np.errstate(all="ignore")
    def restore(
        self, key: Array, posterior: Posterior, model: Model, fit: Fit, verdict: Verdict, cost: Cost
    ) -> tuple[Verdict, Any, Any, Cost]:
        """Return the verdict on the whole posterior, a rough density, draws, and the cost."""
        xp, dtype = loops.arrays_for((key, posterior)), posterior.start.dtype
        assert isinstance(model.target, Collapsed)

        def propose(key: Array, count: int) -> tuple[Any, Any]:
            lots = uniforms(key, 0, (count, fit.num_uniforms), dtype)
            return fit.push(fit.samplers[0], fit.spherical(fit.samplers[0], lots))

        found = correct(key, model.target, propose, self.goal, self.size, self.max_gradients)
        log_ratio, error, rounded, price, spent, rows = map(xp.asarray, found)
        is_unmeasured = ~(error < _MOST_ERROR) | ~model.has_one_mode
        findings = verdict.findings | self._findings(is_unmeasured, rounded)
        if posterior.draws is not None:
            findings |= self._of_chains(xp.asarray(posterior.draws), rows, findings)
        total = price * cost.num_evaluations + spent
        return (
            Verdict(
                xp.asarray(verdict.log_evidence) + log_ratio,
                xp.hypot(xp.asarray(verdict.std_error), error),
                findings,
            ),
            rough_density(rows),
            rows.reshape(NUM_RUNS, -1, rows.shape[1]),
            Cost(total, total),
        )

    def _of_chains(self, chains: Any, rows: Any, findings: Findings) -> Findings:
        """The share that they missed lies beyond all of their draws, in some shared parameter."""
        xp, shared = loops.arrays_for((chains, rows)), self.hierarchy.shared
        low, high = (f(chains[..., shared], axis=(0, 1)) for f in (xp.min, xp.max))
        missed = xp.mean(xp.any((rows[:, shared] < low) | (rows[:, shared] > high), axis=1))
        unmixed = xp.asarray(findings.values["chains_unmixed"])
        usual = 2 * len(shared) / (chains.shape[0] * chains.shape[1])  # beyond even exact draws
        found = MISSED_NECK.fires((missed > _LEAST_MISSED + usual) | unmixed, missed_share=missed)
        if DIVERGED_IN_NECK.name in findings.values:
            found |= DIVERGED_IN_NECK.fires(findings.values[DIVERGED_IN_NECK.name])
        return found
