"""The plain bridge between the draws and the fit, in rounds of proposals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._bridge.folds import fold
from jaxcopula._bridge.independent import MIN_PROPOSALS
from jaxcopula._bridge.quasi import (
    Layout,
    Record,
    blank_record,
    random_shifts,
    sample_blocks,
    store,
)
from jaxcopula._bridge.solver import LogRatios
from jaxcopula._bridge.verdict import Subset, Verdict, judge
from jaxcopula._checks import Findings
from jaxcopula._densities.mixture import Mixture
from jaxcopula._densities.transport import Transport
from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import add, compiled, is_eager, light
from jaxcopula._posterior.target import Target, evaluate
from jaxcopula._steps.budget import PROPOSALS_A_DRAW, Budget
from jaxcopula._steps.fit import Fit

# Antithetic points are worth more than independent ones, so the bridge leans on them.
_PROPOSAL_WORTH = 2.0
_COLUMNS_CHECKED = 256
_MIXTURE_BLOCK = 2048
_SHORT_ROUNDS = 4
# Costly proposals stop early, when the error is this small or when annealing will be needed anyway.
_AMPLE_PRECISION = (0.005, 0.02)  # the least and the most: it grows with the cost of a proposal
_AMPLE_A_PARAMETER = 1.5e-6
_BEYOND_PROPOSALS = 0.15


class _Rounds(NamedTuple):
    record: Record  # an empty one
    add_round: Callable[[Record], tuple[Record, Verdict]]
    goal: Any  # the error at which to stop, or None for one round


def bridge(key: Array, target: Target, draws: Array, fit: Fit, budget: Budget) -> Verdict:
    rounds = (_flow_rounds if fit.flows else _transport_rounds)(key, target, draws, fit, budget)
    record, verdict = rounds.add_round(rounds.record)
    if rounds.goal is not None:
        hopeless = _BEYOND_PROPOSALS if budget.max_gradients else np.inf

        def unfinished(state: tuple[Record, Verdict]) -> Array:
            as_array = loops.arrays_for(state).asarray
            error = as_array(state[1].std_error)
            has_room = as_array(state[0].num_blocks) < len(state[0].ratios)
            return (error > rounds.goal) & (error < hopeless) & has_room

        _, verdict = loops.repeat_while(
            unfinished, lambda state: rounds.add_round(state[0]), (record, verdict)
        )
    findings = verdict.findings | fit.findings
    if fit.num_probes:
        findings |= Findings(
            {"num_evaluations": add(findings.values["num_evaluations"], fit.num_probes)}
        )
    return verdict._replace(findings=findings)


def checked_subset(fit: Fit, dimension: int, most: int) -> Subset:
    """The shared parameters, and an even spread of the rest."""
    spread = np.linspace(0, dimension - 1, min(most, dimension)).astype(np.int32)
    if dimension <= most or not is_eager(fit.best.shared):
        return Subset(spread, dimension)
    shared = np.asarray(fit.best.shared, np.int32)[: most // 2]
    others = np.setdiff1d(spread, shared)
    kept = np.linspace(0, len(others) - 1, most - len(shared)).astype(int)
    return Subset(np.concatenate([shared, others[kept]]), dimension)


def _flow_rounds(key: Array, target: Target, draws: Array, fit: Fit, budget: Budget) -> _Rounds:
    if budget.ample_error is not None:
        count = max(budget.num_proposals // _SHORT_ROUNDS, MIN_PROPOSALS)
        budget = budget._replace(num_proposals=count, target_error=budget.ample_error)
    layout = Layout.within(budget.num_proposals, draws.shape[-1])
    if budget.max_proposals % budget.num_proposals:
        num_rounds = budget.max_proposals // (layout.num_blocks * layout.block_size)
    else:
        num_rounds = budget.max_proposals // budget.num_proposals
    shifts, record = _prepare(key, draws, layout, num_rounds * layout.num_blocks)
    arrays = loops.arrays_for((shifts, fit.flows))
    together = layout.blocks_at_once(draws.shape[-1]) if arrays is np else 1
    draw_ratios = tuple(flow.held_out_ratios for flow in fit.flows)

    def add_blocks(record: Record) -> Record:
        chosen = arrays.asarray(shifts)[arrays.asarray(record.num_blocks) + np.arange(together)]
        folds = [(flow, chosen[:, index]) for index, flow in enumerate(fit.flows)]
        drawn = loops.map_at_once(
            functools.partial(sample_blocks, num_pairs=layout.num_pairs), folds
        )
        points, log_q = (arrays.stack(parts, axis=1) for parts in zip(*drawn, strict=True))
        return store(record, points, evaluate(target, points), log_q)

    def add_round(record: Record) -> tuple[Record, Verdict]:
        record = loops.repeat(layout.num_blocks // together, add_blocks, record)
        return record, _judge(draws, fit.log_densities, draw_ratios, record, None)

    return _Rounds(record, add_round, budget.target_error)


def _transport_rounds(key: Array, target: Target, draws: Any, fit: Fit, budget: Budget) -> _Rounds:
    dimension, count, goal = draws.shape[-1], budget.num_proposals, budget.target_error
    if not budget.chosen:
        count = max(count // PROPOSALS_A_DRAW, MIN_PROPOSALS)
        ample = float(np.clip(_AMPLE_A_PARAMETER * dimension, *_AMPLE_PRECISION))
        goal = ample if goal is None else goal
    most = _MIXTURE_BLOCK if isinstance(fit.density, Mixture) else loops.chunk_size(dimension)
    num_pairs = min(Layout.within(count, dimension).num_pairs, most // 4)
    layout = Layout(num_pairs, count // (4 * num_pairs))
    num_rounds = budget.max_proposals // (layout.num_blocks * layout.block_size)
    subset = checked_subset(fit, dimension, _COLUMNS_CHECKED)
    checked: Any = (np.asarray(draws) if is_eager(draws) else draws)[..., subset.columns]

    def add_block(record: Record) -> Record:
        points, kept, log_q = _propose(
            key, fit.best.transport, subset.columns, record.num_blocks, num_pairs
        )
        return _store(record, kept, evaluate(target, points), log_q)

    def add_round(record: Record) -> tuple[Record, Verdict]:
        record = loops.repeat(layout.num_blocks, add_block, record)
        return record, _judge(checked, fit.log_densities, (fit.best.ratios,), record, subset)

    return _Rounds(
        _blank_record(checked, layout, num_rounds * layout.num_blocks, key), add_round, goal
    )


@light(static_argnames=("layout", "capacity"))
def _prepare(key: Array, draws: Array, layout: Layout, capacity: int) -> tuple[Array, Record]:
    return random_shifts(key, capacity, draws.shape[-1]), blank_record(draws, layout, capacity)


@light(static_argnames=("layout", "capacity"))
def _blank_record(draws: Array, layout: Layout, capacity: int, key: Array) -> Record:
    return blank_record(draws, layout, capacity)


@compiled(static_argnames="num_pairs")
def _propose(
    key: Array, transport: Transport, columns: Array, block: Array, num_pairs: int
) -> tuple[Array, Array, Array]:
    """Two independent sets of antithetic pairs, laid out as the two flows' are."""
    base = transport.sample_base(jax.random.fold_in(key, block), 2 * num_pairs).reshape(
        2, num_pairs, -1
    )
    points, log_q = transport.from_base(
        jnp.concatenate([base, -base], axis=1).reshape(4 * num_pairs, -1)
    )
    return points, points[:, columns].reshape(2, 2 * num_pairs, -1), log_q.reshape(2, -1)


@light
def _store(record: Record, points: Array, log_densities: Array, log_q: Array) -> Record:
    return store(record, points[None], log_densities.reshape(1, *log_q.shape), log_q[None])


@light
def _judge(
    draws: Array,
    log_densities: Array,
    draw_ratios: tuple[Array, ...],
    record: Record,
    subset: Subset | None,
) -> Verdict:
    num_folds = len(draw_ratios)
    by_chain = jnp.stack(draw_ratios).reshape(num_folds, *fold(log_densities, 2).shape[1:])
    ratios = LogRatios(by_chain, record.ratios, record.num_blocks, cross_fitted=num_folds == 2)
    probes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), record.probes)
    return judge(
        draws,
        log_densities,
        ratios,
        probes,
        proposal_worth=_PROPOSAL_WORTH,
        num_folds=2,
        subset=subset,
    )
