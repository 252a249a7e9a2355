"""Replacing a plain bridge whose error is too large by an annealed one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._annealing.runs import Run, least_variance, log_ratios_of, run_until, starting_rows
from jaxcopula._annealing.sweep import Ends
from jaxcopula._bridge.folds import fold_rows
from jaxcopula._bridge.verdict import Subset, Verdict, judge
from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._numerics.staging import is_eager, light
from jaxcopula._posterior.target import Target
from jaxcopula._steps.bridge import checked_subset
from jaxcopula._steps.budget import Budget
from jaxcopula._steps.fit import Fit
from jaxcopula._text import HOPELESS_RHAT, LARGE_ERROR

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
    "proposals. Most of it comes from the posterior draws, or from rounding, so only more "
    "posterior draws, or float64, would help.",
    Severity.CAUTION,
)


def refine(
    key: Array, target: Target, draws: Any, fit: Fit, plain: Verdict, budget: Budget
) -> Verdict:
    """Anneal if that is allowed and needed, and say so if the error is still too large."""
    goal: Any = LARGE_ERROR if budget.target_error is None else budget.target_error
    eager = is_eager((key, plain, goal))
    needed = _is_needed(np if eager else jnp, plain, goal, budget.max_gradients)
    if not budget.max_gradients or (eager and not needed):
        return plain if budget.target_error is None else _with_target(plain, goal)

    held_out = fold_rows(np.arange(fit.log_densities.size).reshape(draws.shape[:2]), 2)[0]
    chain, index = np.divmod(held_out[starting_rows(len(held_out))], draws.shape[1])
    starts: Any = (np.asarray(draws) if is_eager(draws) else draws)[chain, index]
    subset = checked_subset(fit, draws.shape[-1], _COLUMNS_CHECKED)
    ratios = (plain.findings.values[f"{side}_log_ratios"] for side in ("proposal", "posterior"))
    ends = Ends(target, fit.best.transport, subset.columns)
    run = run_until(
        _annealing_key(key), ends, starts, tuple(ratios), needed, goal, budget.max_gradients
    )
    at_starts = starts[:, subset.columns], fit.log_densities[chain, index]
    return _conclude(plain, run, *at_starts, subset, goal, budget.max_gradients)


def _is_needed(arrays: Any, plain: Verdict, goal: Any, max_gradients: int) -> Any:
    found = {key: arrays.asarray(value) for key, value in plain.findings.values.items()}
    error = arrays.hypot(found["posterior_error"], found["proposal_error"])  # without rounding
    # Even perfect moves would leave this, so a goal far below it is not worth the whole budget.
    least = (
        arrays.std(arrays.clip(found["posterior_log_ratios"], -4, 4)) / max(max_gradients, 1) ** 0.5
    )
    futile = (error <= LARGE_ERROR) & (least > _FAR_OUT_OF_REACH * goal)
    share_outside = found["num_outside_support"] / found["num_proposals"]
    futile |= least_variance(share_outside) > error**2
    broken = found["impossible_draw"] | found["stray_draw"] | (found["rhat"] > HOPELESS_RHAT)
    return (~(error <= goal) | found["poor_overlap"]) & ~futile & ~broken


@light
def _annealing_key(key: Array) -> Array:
    return jax.random.fold_in(key, 2**31 - 1)  # blocks of proposals count up from 0


@light
def _conclude(
    plain: Verdict,
    run: Run,
    starts: Array,
    log_densities: Array,
    subset: Subset,
    goal: Array,
    max_gradients: int,
) -> Verdict:
    """Both kinds of particle have one end at the posterior, so a bridge's checks hold there."""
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
    values["num_evaluations"] = old["num_evaluations"] + run.num_gradients
    values["num_gradients"] = old["num_gradients"] + run.num_gradients * ~old["no_gradients"]
    std_error = jnp.where(used, annealed.std_error, plain.std_error)
    findings = (
        plain.findings
        | Findings(values)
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
    return Verdict(jnp.where(used, annealed.log_evidence, plain.log_evidence), std_error, findings)


@light
def _with_target(verdict: Verdict, target_error: Array | float) -> Verdict:
    missed = verdict.std_error > target_error
    from_proposals = 2 * verdict.findings.values["proposal_error"] ** 2 > verdict.std_error**2
    findings = NEEDS_PROPOSALS.fires(missed & from_proposals, target_error=target_error)
    findings |= NEEDS_DRAWS.fires(missed & ~from_proposals)
    return verdict._replace(findings=verdict.findings | findings)
