"""The bridge of `evidence`, in rounds of antithetic, randomly shifted Sobol points.

Blocks of points are independent of each other, so their spread gives the error. Each block has a
set of points for each half. If only one half was fitted, both sets come from its density.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._proposals.family import Evaluated, Fit
from jaxcopula._proposals.halves import by_half
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import as_uniforms, integers
from jaxcopula._runtime.staging import interpretable
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Subset, Verdict, as_log_density, judge

_FEWEST_BLOCKS = 12
_MAX_BLOCK_ELEMENTS, _TRACED_ELEMENTS = 2**21, 2**13
_MAX_SOBOL_DIMENSION = 1024
_COLUMNS_CHECKED = 256


class Proposals(NamedTuple):
    """Rounds of `size` proposals are added until the error is below `goal`, up to `most`."""

    size: int
    most: int
    goal: Any = None
    hopeless: float = np.inf  # an error that is left to annealing
    # Antithetic points are worth more than independent ones, so the bridge leans on them.
    worth: float = 2.0

    def bridge(self, key: Array, target: Target, draws: Evaluated, fit: Fit) -> Verdict:
        xp, dimension = loops.arrays_for((key, target, draws, fit)), draws.chains.shape[-1]
        num_pairs = block_size(self.size, dimension) // 4
        num_blocks = self.size // (4 * num_pairs)
        capacity = num_blocks * max(self.most // self.size, 1)
        # On the host as many as fit in memory, so that it waits for the density once in a round.
        room = _MAX_BLOCK_ELEMENTS if xp is np else _TRACED_ELEMENTS
        at_once = int(np.clip(room // (2 * num_pairs * dimension), 1, num_blocks))
        at_once = next(size for size in range(at_once, 0, -1) if num_blocks % size == 0)
        subset = checked_subset(fit, dimension, _COLUMNS_CHECKED)
        checked = xp.asarray(draws.chains)[..., subset.columns]
        table = _point_set(num_pairs, fit.num_uniforms)

        def one_set(item: tuple[Any, Any]) -> tuple[Any, Any]:
            sampler, shifts = item
            uniforms = as_uniforms(table ^ shifts[:, None], checked.dtype)
            base = fit.spherical(sampler, uniforms.reshape(-1, table.shape[1]))
            base = base.reshape(at_once, num_pairs, -1)
            both = xp.concatenate([base, -base], axis=1).reshape(-1, base.shape[-1])
            points, log_q = fit.push(sampler, both)
            return points.reshape(at_once, -1, dimension), log_q.reshape(at_once, -1)

        def add_blocks(record: _Record) -> _Record:
            shifts = integers(key, record.num_blocks, (2, at_once, table.shape[1]))
            sets = loops.map_at_once(one_set, list(zip(fit.samplers, shifts, strict=True)))
            points, log_q = (xp.stack(parts, axis=1) for parts in zip(*sets, strict=True))
            values = evaluate_rows(target, points.reshape(-1, dimension), False)[0]
            kept = points[:, :, : record.probes.points.shape[2], subset.columns]
            return _stored(record, kept, values.reshape(log_q.shape), log_q)

        def add_round(state: tuple[_Record, Any]) -> tuple[_Record, Verdict]:
            record = loops.repeat(num_blocks // at_once, add_blocks, state[0])
            return record, _judge(
                checked, draws.log_densities, fit.ratios, record, subset, self.worth
            )

        def unfinished(state: tuple[_Record, Verdict]) -> Any:
            count, error = xp.asarray(state[0].num_blocks), xp.asarray(state[1].std_error)
            return (count == 0) | (
                (error > self.goal) & (error < self.hopeless) & (count < capacity)
            )

        blank = _blank_record(checked, num_pairs, num_blocks, capacity)
        if self.goal is None or capacity == num_blocks:
            return add_round((blank, None))[1]
        if xp is np:
            return loops.repeat_while(unfinished, add_round, add_round((blank, None)))[1]
        # A blank verdict starts the loop, so that a round is compiled only once.
        inputs = checked, draws.log_densities, fit.ratios, blank, subset
        kinds = jax.eval_shape(functools.partial(_judge, worth=self.worth), *inputs)
        nothing = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
        return jax.lax.while_loop(unfinished, add_round, (blank, nothing))[1]


def block_size(count: int, dimension: int) -> int:
    """Return the size of the blocks in a round. Sobol points balance at powers of two."""
    most = min(count // _FEWEST_BLOCKS, _MAX_BLOCK_ELEMENTS // dimension)
    return 1 << (max(most, 4).bit_length() - 1)


def checked_subset(fit: Fit, dimension: int, most: int) -> Subset:
    """Return the shared parameters, and an even spread of the rest."""
    if dimension <= most:
        return Subset(np.arange(dimension, dtype=np.int32), dimension)
    xp, shared = loops.arrays_for(fit.shared), fit.shared[: most // 2]
    spread = np.linspace(0, dimension - 1, most - len(shared))
    return Subset(xp.concatenate([xp.asarray(x, np.int32) for x in (shared, spread)]), dimension)


class _Record(NamedTuple):
    """What is kept of the proposals: every ratio, and a few points of each block for the checks."""

    num_blocks: Any
    ratios: Any  # (block, half, point)
    probes: Scored  # (block, half, probe, ...)


def _blank_record(draws: Any, num_pairs: int, num_blocks: int, capacity: int) -> _Record:
    xp, (num_chains, length, dimension) = loops.arrays_for(draws), draws.shape
    # About as many probes as draws, and never a point together with its partner.
    num_probes = min(num_pairs, -(-num_chains * length // (2 * num_blocks)))
    blank = xp.zeros((num_blocks, 2, num_probes), draws.dtype)
    probes = Scored(xp.zeros((*blank.shape, dimension), draws.dtype), blank, blank)
    return _Record(xp.int32(0), xp.zeros((capacity, 2, 2 * num_pairs), draws.dtype), probes)


@interpretable
def _stored(record: _Record, points: Array, log_densities: Array, log_q: Array) -> _Record:
    # A point that overflowed is outside every support.
    log_densities = jnp.where(jnp.isfinite(log_q), as_log_density(log_densities), -jnp.inf)
    ratios = jnp.where(jnp.isfinite(log_q), log_densities - log_q, -jnp.inf)
    blocks, count = record.num_blocks + np.arange(len(ratios), dtype=np.int32), points.shape[2]
    probes = jax.tree.map(
        lambda kept, new: kept.at[blocks].set(new[:, :, :count], mode="drop"),
        record.probes,
        Scored(jnp.nan_to_num(points), log_densities, ratios),
    )
    return _Record(blocks[-1] + 1, record.ratios.at[blocks].set(ratios), probes)


@interpretable(static_argnames="worth")
def _judge(
    draws: Array,
    log_densities: Array,
    draw_ratios: tuple[Array, ...],
    record: _Record,
    subset: Subset,
    worth: float,
) -> Verdict:
    num_halves = len(draw_ratios)
    by_chain = jnp.stack(draw_ratios).reshape(num_halves, *by_half(log_densities, 2).shape[1:])
    ratios = LogRatios(by_chain, record.ratios, record.num_blocks, cross_fitted=num_halves == 2)
    probes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), record.probes)
    options: dict[str, Any] = {"proposal_worth": worth, "num_halves": 2, "subset": subset}
    verdict = judge(draws, log_densities, ratios, probes, **options)
    return verdict._replace(num_evaluations=verdict.findings.values["num_proposals"], ratios=ratios)


@functools.lru_cache(maxsize=8)
def _point_set(count: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    # A digital shift makes any fixed point set unbiased; the scramble only evens it out.
    # Every block shares the set, so a lopsided column would look like a fault in the draws.
    if dimension > _MAX_SOBOL_DIMENSION:
        points = qmc.LatinHypercube(dimension, rng=0).random(count)
    else:
        points = qmc.Sobol(dimension, bits=32, rng=0).random(count)
    return (points * 2.0**32).astype(np.uint32)
