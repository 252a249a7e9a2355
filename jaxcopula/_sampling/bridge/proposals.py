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
from jaxcopula._proposals.family import Evaluated, Fit, Sampler
from jaxcopula._proposals.halves import by_half
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import as_uniforms, integers
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Subset, Verdict, as_log_density, judge

_FEWEST_BLOCKS = 12
_MAX_BLOCK_ELEMENTS, _ELEMENTS_AT_ONCE = 2**21, 2**16
_MAX_SOBOL_DIMENSION = 1024
_COLUMNS_CHECKED = 256
# Repeating columns lets small models share the checks, the largest stage that a call compiles.
_FEWEST_COLUMNS, _WORTH_PADDING = 16, 4096  # proposals


class Proposals(NamedTuple):
    """Rounds of `size` proposals are added until the error is below `goal`, up to `most`."""

    size: int
    most: int
    goal: Any = None
    hopeless: float = np.inf  # an error that is left to annealing
    # Antithetic points are worth more than independent ones, so the bridge leans on them.
    worth: float = 2.0

    def bridge(self, key: Array, target: Target, draws: Evaluated, fit: Fit) -> Verdict:
        dimension, dtype = draws.chains.shape[-1], draws.chains.dtype
        num_pairs = block_size(self.size, dimension) // 4
        num_blocks = self.size // (4 * num_pairs)
        capacity = num_blocks * max(self.most // self.size, 1)
        at_once = int(np.clip(_ELEMENTS_AT_ONCE // (2 * num_pairs * dimension), 1, num_blocks))
        at_once = next(size for size in range(at_once, 0, -1) if num_blocks % size == 0)
        subset = checked_subset(fit, dimension, _COLUMNS_CHECKED)
        if self.size >= _WORTH_PADDING and dimension < _FEWEST_COLUMNS:
            subset = subset._replace(columns=np.resize(subset.columns, _FEWEST_COLUMNS))
        checked = _taken(draws.chains, subset.columns)
        samplers = list((2 * fit.samplers)[:2])
        table = _point_set(num_pairs, samplers[0].base_size + 1)

        def one_set(item: tuple[Sampler, int], number: Array) -> tuple[Array, Array, Array]:
            base = _base(key, number, item[1], item[0], table, at_once, dtype)
            points, log_q = item[0].propose(base)
            return points, evaluate_rows(target, points, False)[0], log_q

        def add_blocks(record: _Record) -> _Record:
            items = list(zip(samplers, (0, 1), strict=True))
            return _stored(record, loops.map_each(one_set, items, record.num_blocks), subset)

        def judged(record: _Record) -> tuple[Array, Verdict]:
            limits = np.inf if self.goal is None else self.goal, self.hopeless
            inputs = checked, draws.log_densities, fit.ratios, record, subset, limits
            return _judge(*inputs, self.worth)

        def add_round(state: tuple[Any, Any, _Record]) -> tuple[Array, Verdict, _Record]:
            record = loops.repeat(num_blocks // at_once, add_blocks, state[2])
            return *judged(record), record

        record = _blank_record(draws.chains, len(subset.columns), num_pairs, num_blocks, capacity)
        # A blank verdict starts the loop, so that a round is compiled only once.
        kinds = jax.eval_shape(judged, record)[1]
        blank = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), kinds)
        return loops.repeat_while(lambda x: x[0], add_round, (True, blank, record))[1]


@lightly_compiled(static_argnames=("num_blocks", "dtype"))
def _base(
    key: Array,
    number: Array,
    half: int,
    sampler: Sampler,
    table: Array,
    num_blocks: int,
    dtype: Any,
) -> Array:
    shifts = integers(key, 2 * number + half, (num_blocks, 1, table.shape[1]))
    base = sampler.spherical(as_uniforms(table ^ shifts, dtype).reshape(-1, table.shape[1]))
    base = base.reshape(num_blocks, len(table), -1)
    return jnp.concatenate([base, -base], axis=1).reshape(-1, base.shape[-1])


@lightly_compiled
def _taken(chains: Array, columns: Array) -> Array:
    return chains[..., columns]


def block_size(count: int, dimension: int) -> int:
    """Return the size of the blocks in a round. Sobol points balance at powers of two."""
    most = min(count // _FEWEST_BLOCKS, _MAX_BLOCK_ELEMENTS // dimension)
    return 1 << (max(most, 4).bit_length() - 1)


def checked_subset(fit: Fit, dimension: int, most: int) -> Subset:
    """Return the shared parameters, and an even spread of the rest."""
    if dimension <= most:
        return Subset(np.arange(dimension, dtype=np.int32), dimension)
    shared = fit.shared[: most // 2]
    spread = np.linspace(0, dimension - 1, most - len(shared))
    return Subset(jnp.concatenate([jnp.asarray(x, np.int32) for x in (shared, spread)]), dimension)


class _Record(NamedTuple):
    """What is kept of the proposals: every ratio, and a few points of each block for the checks."""

    num_blocks: Any
    ratios: Any  # (block, half, point)
    probes: Scored  # (block, half, probe, ...)


def _blank_record(
    draws: Array, num_columns: int, num_pairs: int, num_blocks: int, capacity: int
) -> _Record:
    # About as many probes as draws, and never a point together with its partner.
    num_probes = min(num_pairs, -(-draws.shape[0] * draws.shape[1] // (2 * num_blocks)))

    def zeros(*shape: int) -> Any:
        return np.broadcast_to(np.zeros((), draws.dtype), shape)

    blank = zeros(num_blocks, 2, num_probes)
    probes = Scored(zeros(*blank.shape, num_columns), blank, blank)
    return _Record(np.int32(0), zeros(capacity, 2, 2 * num_pairs), probes)


@lightly_compiled
def _stored(record: _Record, sets: list[tuple[Array, Array, Array]], subset: Subset) -> _Record:
    def by_block(*parts: Array) -> Array:
        return jnp.stack([x.reshape(-1, record.ratios.shape[2], *x.shape[1:]) for x in parts], 1)

    points, log_densities, log_q = map(by_block, *sets)
    points = points[:, :, : record.probes.points.shape[2], subset.columns]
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


@lightly_compiled(static_argnames="worth")
def _judge(
    draws: Array,
    log_densities: Array,
    draw_ratios: tuple[Array, ...],
    record: _Record,
    subset: Subset,
    limits: tuple[float, float],
    worth: float,
) -> tuple[Array, Verdict]:
    """Also say whether to go on, which it does while the error is between the `limits`."""
    num_halves = len(draw_ratios)
    by_chain = jnp.stack(draw_ratios).reshape(num_halves, *by_half(log_densities, 2).shape[1:])
    ratios = LogRatios(by_chain, record.ratios, record.num_blocks, cross_fitted=num_halves == 2)
    probes = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), record.probes)
    options: dict[str, Any] = {"proposal_worth": worth, "num_halves": 2, "subset": subset}
    verdict = judge(draws, log_densities, ratios, probes, **options)
    goes_on = (verdict.std_error > limits[0]) & (verdict.std_error < limits[1])
    spent = verdict.findings.values["num_proposals"]
    verdict = verdict._replace(num_evaluations=spent, ratios=ratios)
    return goes_on & (record.num_blocks < len(record.ratios)), verdict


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
