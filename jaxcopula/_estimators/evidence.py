"""The default estimator: a cross-fitted bridge to a flexible copula, trained with gradients."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._bridge import agreement
from jaxcopula._bridge.folds import fold, fold_rows
from jaxcopula._bridge.independent import proposal_count
from jaxcopula._bridge.quasi import Layout, random_shifts, sample_block
from jaxcopula._bridge.solver import LogRatios
from jaxcopula._bridge.verdict import Verdict, as_log_density, judge
from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._densities.flow import Flow
from jaxcopula._fitting.scores import Scored
from jaxcopula._fitting.training import fit_flow
from jaxcopula._numerics.staging import compiled, is_concrete
from jaxcopula._posterior.posterior import Posterior, require_count, require_draws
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


class _Fit(NamedTuple):
    flows: Flow  # one for each fold
    inverse_matrices: Array
    draw_ratios: Array  # (fold, chain, draw)
    shifts: Array  # (block, fold, dimension + 1)


class _Record(NamedTuple):
    """What is kept of the proposals: every ratio, and a few points of each block for the checks."""

    num_blocks: Array
    ratios: Array  # (block, fold, point)
    probes: agreement.Scored  # (block, fold, probe, ...)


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
    fit, record, density, findings = _fit(key, draws, log_densities, gradients, layout, capacity)

    def add_block(record: _Record) -> _Record:
        points, log_q = _propose(fit, record.num_blocks, layout)
        return _store(record, points, evaluate(posterior.target, points), log_q)

    def add_round(record: _Record) -> tuple[_Record, Verdict]:
        record = _repeat(layout.num_blocks, add_block, record)
        return record, _judge(draws, log_densities, fit.draw_ratios, record)

    record, verdict = add_round(record)
    if target_error is not None:

        def unfinished(state: tuple[_Record, Verdict]) -> Array:
            return (state[1].std_error > target_error) & (state[0].num_blocks < capacity)

        _, verdict = _while(unfinished, lambda state: add_round(state[0]), (record, verdict))
        findings |= _check_target(verdict, target_error)
    return conclude(
        "evidence",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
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


# On concrete values these loops run on the host. That keeps the stages separate compilation
# units, which a second model reuses, and lets the density be one that JAX cannot trace.
def _repeat(count: int, body: Callable[[Any], Any], state: Any) -> Any:
    if not is_concrete(state):
        return jax.lax.fori_loop(0, count, lambda _, state: body(state), state)
    for _ in range(count):
        state = body(state)
    return state


def _while(condition: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
    if not is_concrete((state, condition(state))):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


@compiled(static_argnames=("layout", "capacity"))
def _fit(
    key: Array, draws: Array, log_densities: Array, gradients: Array, layout: Layout, capacity: int
) -> tuple[_Fit, _Record, Flow, Findings]:
    folds = Scored(*(fold_rows(values, 2) for values in (draws, log_densities, gradients)))

    def one_fold(index: Array) -> tuple[Flow, Array, Array]:
        training, held_out = (jax.tree.map(lambda x, i=i: x[i], folds) for i in (1 - index, index))
        flow = fit_flow(training, held_out)
        return (
            flow,
            flow.inverse_matrices(),
            held_out.log_densities - flow.log_prob(held_out.points),
        )

    flows, inverses, ratios = jax.lax.map(one_fold, jnp.arange(2))
    shifts = random_shifts(key, capacity, draws.shape[-1])
    fit = _Fit(flows, inverses, ratios.reshape(fold(log_densities, 2).shape), shifts)

    # About as many probes as draws, and never a point together with its partner.
    num_probes = min(layout.num_pairs, -(-log_densities.size // (2 * layout.num_blocks)))
    blank = jnp.zeros((layout.num_blocks, 2, num_probes), draws.dtype)
    probes = agreement.Scored(jnp.zeros((*blank.shape, draws.shape[-1]), draws.dtype), blank, blank)
    record = _Record(
        jnp.int32(0), jnp.zeros((capacity, 2, 2 * layout.num_pairs), draws.dtype), probes
    )
    num_gradients = jnp.sum(jnp.all(jnp.isfinite(gradients), axis=-1))
    findings = NO_GRADIENTS.fires(
        2 * num_gradients < log_densities.size, num_gradients=num_gradients
    )
    return fit, record, jax.tree.map(lambda leaf: leaf[0], flows), findings


@compiled(static_argnames="layout")
def _propose(fit: _Fit, block: Array, layout: Layout) -> tuple[Array, Array]:
    def one_fold(inputs: tuple[Array, Flow, Array]) -> tuple[Array, Array]:
        points = sample_block(*inputs, layout.num_pairs)
        return points, inputs[1].log_prob(points)

    return jax.lax.map(one_fold, (fit.shifts[block], fit.flows, fit.inverse_matrices))


@compiled
def _store(record: _Record, points: Array, log_densities: Array, log_q: Array) -> _Record:
    # A point that overflowed is outside every support.
    log_densities = jnp.where(jnp.isfinite(log_q), as_log_density(log_densities), -jnp.inf)
    ratios = jnp.where(jnp.isfinite(log_q), log_densities - log_q, -jnp.inf)
    block = record.num_blocks
    probes = jax.tree.map(
        lambda kept, new: kept.at[block].set(new[:, : kept.shape[2]], mode="drop"),
        record.probes,
        agreement.Scored(jnp.nan_to_num(points), log_densities, ratios),
    )
    return _Record(block + 1, record.ratios.at[block].set(ratios), probes)


@compiled
def _judge(draws: Array, log_densities: Array, draw_ratios: Array, record: _Record) -> Verdict:
    ratios = LogRatios(draw_ratios, record.ratios, record.num_blocks)
    probes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), record.probes)
    return judge(draws, log_densities, ratios, probes, proposal_worth=_PROPOSAL_WORTH)


@compiled
def _check_target(verdict: Verdict, target_error: Array) -> Findings:
    missed = verdict.std_error > target_error
    from_proposals = 2 * verdict.findings.values["proposal_error"] ** 2 > verdict.std_error**2
    proposals = NEEDS_PROPOSALS.fires(missed & from_proposals, target_error=target_error)
    return proposals | NEEDS_DRAWS.fires(missed & ~from_proposals)
