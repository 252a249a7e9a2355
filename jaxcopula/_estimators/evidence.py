"""The default estimator: a cross-fitted bridge to a flexible copula, trained with gradients."""

import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._arguments import require_count
from jaxcopula._bridge.folds import fold, fold_rows
from jaxcopula._bridge.independent import proposal_count
from jaxcopula._bridge.quasi import (
    Layout,
    Record,
    Sampler,
    blank_record,
    join,
    random_shifts,
    sample_block,
    store,
)
from jaxcopula._bridge.solver import LogRatios
from jaxcopula._bridge.verdict import Verdict, judge
from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._fitting.scores import Sample
from jaxcopula._fitting.training import fit_flow
from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import compiled, is_concrete
from jaxcopula._posterior.posterior import Posterior, key_first, require_draws
from jaxcopula._posterior.target import evaluate, evaluate_with_gradients
from jaxcopula._result import Evidence, conclude

_PROPOSALS_A_DRAW = 9
_DEFAULT_ROUNDS = 10
# Antithetic Sobol points are worth more than independent ones, so the bridge leans on them.
_PROPOSAL_WORTH = 2.0

NO_GRADIENTS = Check(
    "no_gradients",
    "The log density has no usable gradient at most draws, so the proposal was fitted without "
    "it. The estimate is as valid, but less precise.",
    Severity.NOTE,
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


@key_first
def evidence(
    key: Array,
    posterior: Posterior,
    *,
    num_proposals: int | None = None,
    target_error: float | None = None,
    max_proposals: int | None = None,
) -> Evidence:
    """The log marginal likelihood from posterior draws, with a standard error and a verdict.

    A flexible copula is fitted to each half of the draws, to their log densities and to their
    gradients, and is bridged with the other half. By default this costs one gradient and at most
    ten density evaluations a draw; `diagnostics` has `num_gradients` and `num_evaluations`.
    It needs no gradient, and it works inside `jit` and `vmap`.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        num_proposals: The budget of new density evaluations, rounded down to whole blocks.
            By default, nine for each draw.
        target_error: Keep adding `num_proposals` more until the standard error is this small.
            If it is not reached, a warning says whether more proposals or more draws would help.
        max_proposals: Where `target_error` gives up. By default, ten times `num_proposals`.

    Example:
        >>> import jax, jaxcopula as jc
        >>> draws = jax.random.normal(jax.random.key(0), (1000,))
        >>> posterior = jc.from_draws(lambda x: -(x**2) / 2, draws)
        >>> result = jc.evidence(jax.random.key(1), posterior)
        >>> round(float(result.log_evidence), 3)  # log sqrt(2 pi)
        0.919
    """
    draws = require_draws(key, posterior, "evidence")
    num_chains, length, dimension = draws.shape
    count = proposal_count(num_proposals, _PROPOSALS_A_DRAW * num_chains * length)
    layout = Layout.within(count, dimension)
    capacity = _capacity(layout, count, target_error, max_proposals)

    log_densities, gradients = evaluate_with_gradients(posterior.target, draws)
    pairs, shifts, record, findings = _prepare(
        key, draws, log_densities, gradients, layout, capacity
    )
    fits = loops.map_each(_fit_fold, pairs)
    samplers, draw_ratios = zip(*fits, strict=True)

    def add_block(record: Record) -> Record:
        folds = [(np.int32(index), sampler) for index, sampler in enumerate(samplers)]
        propose = functools.partial(sample_block, num_pairs=layout.num_pairs)
        points, log_q = join(loops.map_each(propose, folds, shifts, record.num_blocks))
        return store(record, points, evaluate(posterior.target, points), log_q)

    def add_round(record: Record) -> tuple[Record, Verdict]:
        record = loops.repeat(layout.num_blocks, add_block, record)
        return record, _judge(draws, log_densities, draw_ratios, record)

    record, verdict = add_round(record)
    if target_error is not None:

        def unfinished(state: tuple[Record, Verdict]) -> Array:
            return (state[1].std_error > target_error) & (state[0].num_blocks < capacity)

        _, verdict = loops.repeat_while(
            unfinished, lambda state: add_round(state[0]), (record, verdict)
        )
        findings |= _check_target(verdict, target_error)
    return conclude(
        "evidence",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=samplers[0].flow,
        findings=verdict.findings | findings,
    )


def _capacity(layout: Layout, count: int, target_error: Any, max_proposals: int | None) -> int:
    """The most blocks that may be needed."""
    if target_error is None:
        if max_proposals is not None:
            raise ValueError("max_proposals caps target_error. For a budget, use num_proposals.")
        return layout.num_blocks
    if is_concrete(target_error) and not (
        (isinstance(target_error, numbers.Real) or getattr(target_error, "shape", None) == ())
        and 0 < target_error < math.inf
    ):
        raise ValueError(f"target_error must be a positive number, not {target_error!r}.")
    if max_proposals is None:
        return _DEFAULT_ROUNDS * layout.num_blocks
    require_count("max_proposals", max_proposals, count)
    return max_proposals // (layout.num_blocks * layout.block_size) * layout.num_blocks


@compiled(static_argnames=("layout", "capacity"))
def _prepare(
    key: Array, draws: Array, log_densities: Array, gradients: Array, layout: Layout, capacity: int
) -> tuple[list[tuple[Sample, Sample]], Array, Record, Findings]:
    """Each fold's training and held-out draws, and everything else that comes before fitting."""
    folded = [fold_rows(values, 2) for values in (draws, log_densities, gradients)]
    first, second = (Sample(*(values[index] for values in folded)) for index in range(2))
    num_gradients = jnp.sum(jnp.all(jnp.isfinite(gradients), axis=-1))
    lacking = NO_GRADIENTS.fires(
        2 * num_gradients < log_densities.size, num_gradients=num_gradients
    )
    shifts = random_shifts(key, capacity, draws.shape[-1])
    return (
        [(second, first), (first, second)],
        shifts,
        blank_record(draws, layout, capacity),
        lacking,
    )


@compiled
def _fit_fold(pair: tuple[Sample, Sample]) -> tuple[Sampler, Array]:
    flow, held_out_ratios = fit_flow(*pair)
    return Sampler(flow, flow.inverse_matrices()), held_out_ratios


@compiled
def _judge(
    draws: Array, log_densities: Array, draw_ratios: tuple[Array, ...], record: Record
) -> Verdict:
    by_chain = jnp.stack(draw_ratios).reshape(fold(log_densities, 2).shape)
    ratios = LogRatios(by_chain, record.ratios, record.num_blocks)
    probes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), record.probes)
    return judge(draws, log_densities, ratios, probes, proposal_worth=_PROPOSAL_WORTH)


@compiled
def _check_target(verdict: Verdict, target_error: Array | float) -> Findings:
    missed = verdict.std_error > target_error
    from_proposals = 2 * verdict.findings.values["proposal_error"] ** 2 > verdict.std_error**2
    proposals = NEEDS_PROPOSALS.fires(missed & from_proposals, target_error=target_error)
    return proposals | NEEDS_DRAWS.fires(missed & ~from_proposals)
