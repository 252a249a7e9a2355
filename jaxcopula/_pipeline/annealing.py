"""Replacing a plain bridge whose error is too large by an annealed one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._results.text import HOPELESS_RHAT, LARGE_ERROR
from jaxcopula._runtime.checks import Check, Severity
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.annealing.runs import (
    Run,
    least_variance,
    log_ratios_of,
    run_until,
    starting_rows,
)
from jaxcopula._sampling.annealing.sweep import Ends
from jaxcopula._sampling.bridge.proposals import checked_subset
from jaxcopula._sampling.bridge.verdict import Subset, Verdict, judge

_COLUMNS_CHECKED = 16  # the particles are too few to test more without false alarms
_FAR_OUT_OF_REACH = 100

ANNEALED = Check(
    "annealed",
    "The fitted density alone was not close enough, so {num_particles} particles each way were "
    "annealed between it and the posterior, through {num_levels:,} levels. That took "
    "{num_annealing_gradients:,} of the evaluations.",
    Severity.NOTE,
)
NEEDS_GRADIENTS = Check(
    "needs_gradients",
    "The standard error is still above {target_error:.2g} after annealing with a budget of "
    "{max_gradients:,} gradients. Raise max_gradients: four times as many halve the error. If the "
    "support has bounds, declare them first.",
    Severity.CAUTION,
)
NEEDS_PROPOSALS = Check(
    "needs_proposals",
    "The standard error is still above target_error={target_error:.2g} after {num_proposals:,} "
    "proposals. Most of it comes from the proposals: raise max_proposals.",
    Severity.CAUTION,
)
NEEDS_DRAWS = Check(
    "needs_draws",
    "The standard error is still above target_error={target_error:.2g} after {num_proposals:,} "
    "proposals. Most of it comes from the posterior draws, so only more of them would help.",
    Severity.CAUTION,
)


class Annealing(NamedTuple):
    """Inside `jit`, nothing is spent on a posterior that turns out not to need it."""

    goal: Any
    max_gradients: int

    def refine(
        self, key: Array, target: Target, draws: Evaluated, fit: Fit, plain: Verdict
    ) -> Verdict:
        chains = draws.chains
        held_out = rows_by_half(np.arange(draws.log_densities.size).reshape(chains.shape[:2]), 2)[0]
        chain, index = np.divmod(held_out[starting_rows(len(held_out))], chains.shape[1])
        subset = checked_subset(fit, chains.shape[-1], _COLUMNS_CHECKED)
        ratios = [plain.findings.values[f"{side}_log_ratios"] for side in ("proposal", "posterior")]
        ends, starts = Ends(target, fit.density, subset.columns), chains[chain, index]
        run = run_until(key, ends, starts, (*ratios,), self.is_needed(plain), *self)
        at_starts = starts[:, subset.columns], draws.log_densities[chain, index]
        return _conclude(plain, run, *at_starts, subset, draws.has_gradients, *self)

    def is_needed(self, plain: Verdict) -> Array:
        return _is_needed(plain.findings.values, *self)


@lightly_compiled
def _is_needed(found: dict[str, Array], goal: Array, max_gradients: int) -> Array:
    error = jnp.hypot(found["posterior_error"], found["proposal_error"])  # without rounding
    # Even perfect moves would leave this, so a goal far below it is not worth the whole budget.
    least = jnp.std(jnp.clip(found["posterior_log_ratios"], -4, 4)) / max_gradients**0.5
    futile = (error <= LARGE_ERROR) & (least > _FAR_OUT_OF_REACH * goal)
    futile |= least_variance(found["num_outside_support"] / found["num_proposals"]) > error**2
    broken = found["impossible_draw"] | found["stray_draw"] | (found["rhat"] > HOPELESS_RHAT)
    return (~(error <= goal) | found["poor_overlap"]) & ~futile & ~broken


@lightly_compiled
def _conclude(
    plain: Verdict,
    run: Run,
    starts: Array,
    log_densities: Array,
    subset: Subset,
    has_gradients: Array,
    goal: Array,
    max_gradients: int,
) -> Verdict:
    """Both kinds of particle have one end at the posterior, so a bridge's checks hold there.

    The flags of a bridge that had no overlap are replaced, and `annealed` says so.
    """
    annealed = judge(
        starts[None], log_densities[None], log_ratios_of(run), run.arrivals, subset=subset
    )
    old, new = plain.findings.values, annealed.findings.values
    ran = run.number > 0
    used = ran & (old["poor_overlap"] | ~(plain.std_error < annealed.std_error))
    # The plain bridge tests far more draws, wherever it has the overlap to test them.
    retested = used & (old["poor_overlap"] | ~old["draws_mismatch"])

    def pick(condition: Array, *keys: str) -> dict[str, Array]:
        return {key: jnp.where(condition, new[key], old[key]) for key in keys}

    values = pick(
        used, "poor_overlap", "overlap", "not_solved", "posterior_error", "proposal_error"
    )
    values |= pick(retested, "draws_mismatch", "mismatch_score", "mismatch_parameter")
    for key in ("posterior_log_ratios", "proposal_log_ratios"):
        values[key] = jnp.where(used, jnp.resize(new[key], old[key].shape), old[key])
    std_error = jnp.where(used, annealed.std_error, plain.std_error)
    findings = (
        plain.findings.repaired(**values)
        | ANNEALED.fires(
            used,
            num_particles=jnp.asarray(len(starts)),
            num_levels=run.num_levels,
            num_annealing_gradients=run.num_gradients,
        )
        | NEEDS_GRADIENTS.fires(
            ran & ~(jnp.hypot(values["posterior_error"], values["proposal_error"]) <= goal),
            target_error=goal,
            max_gradients=max_gradients,
        )
    )
    log_evidence, spent = (
        jnp.where(used, annealed.log_evidence, plain.log_evidence),
        run.num_gradients,
    )
    return Verdict(log_evidence, std_error, findings, spent, spent * has_gradients, plain.ratios)


@lightly_compiled
def check_target(verdict: Verdict, target_error: Array | float) -> Verdict:
    missed = verdict.std_error > target_error
    from_proposals = 2 * verdict.findings.values["proposal_error"] ** 2 > verdict.std_error**2
    findings = NEEDS_PROPOSALS.fires(missed & from_proposals, target_error=target_error)
    findings |= NEEDS_DRAWS.fires(missed & ~from_proposals)
    return verdict._replace(findings=verdict.findings | findings)
