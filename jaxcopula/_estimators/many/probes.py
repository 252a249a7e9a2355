"""Comparing posteriors by their log densities at a few points.

That shows where padding, converting or tracing the data has changed what `build` makes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._estimators.many.data_sets import DATA_ERRORS, Stack, as_given
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import Target, evaluate_rows, is_on_host
from jaxcopula._pipeline.survey import rows_from_prior
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

_NUM_POINTS, _NUM_SAMPLED = 8, 8  # of each kind; and data sets, besides the extreme ones
_FEWEST_TRACED = 16
_NEGLIGIBLE, _ROUNDINGS = 1e-3, 100


def probe(posterior: Posterior, count: int = _NUM_POINTS) -> Any:
    """Return the verdict on the input, and log densities near the start, the prior and draws."""
    dimension = len(posterior.start)
    prior = rows_from_prior(jax.random.key(0), posterior, count) if dimension else None
    rows = _points(posterior.start, prior, posterior.draws, count)
    if is_on_host(posterior.target):
        values = evaluate_rows(posterior.target, rows, False)[0]
    else:
        values = _log_densities(posterior.target, rows)
    return _with_verdict(values, posterior.findings.is_reliable(), count)


@compiled(static_argnames="count")
def _points(start: Array, prior: Array | None, draws: Array | None, count: int) -> Array:
    dimension = len(start)
    noise = np.random.default_rng(0).normal(size=(count, dimension))
    parts = [start + (np.geomspace(0.01, 10, count)[:, None] * noise).astype(start.dtype), prior]
    if draws is not None:
        parts.append(draws.reshape(-1, dimension))
    rows = jnp.concatenate([x[np.arange(count) * len(x) // count] for x in parts if x is not None])
    return jnp.where(jnp.isfinite(rows), rows, start)


@compiled(static_argnames="count")
def _with_verdict(values: Array, is_reliable: Array, count: int) -> Array:
    return jnp.append(values[np.arange(3 * count) % len(values)], is_reliable.astype(values.dtype))


def probe_traced(build: Callable[..., Posterior], stack: Stack, count: int = _NUM_POINTS) -> Any:
    """Probe every data set, with `build` traced as it is in a compiled pass."""
    one_probe = freeze(lambda one: probe(one.posterior(build), count), stack.select(0))
    return np.asarray(_for_each(one_probe, stack))


@lightly_compiled
def _for_each(function: Frozen, stack: Stack) -> Array:
    return jax.lax.map(function, stack)


def faithful(
    stacks: list[Stack], data: Any, build: Callable[..., Posterior]
) -> tuple[list[Stack], list[Stack]]:
    """Take out of the stacks each data set that gives another posterior than it does alone.

    Returns:
        What is left of the stacks, and those data sets as they were given.
    """
    if not isinstance(data, list):
        return stacks, []
    kept, alone = [], []
    for stack in stacks:
        is_changed, probes = np.zeros(len(stack.numbers), bool), None
        is_padded = stack.masks is not None and not stack.masks.all()
        for rows, given, is_same in as_given(stack, data):
            if is_same is None and not is_padded and len(stack.numbers) < _FEWEST_TRACED:
                # So few gain nothing from being arrays, and probes would compile for each length.
                is_changed[rows] = [
                    _fault(build, given.select(place)) is None or _breaks(build, stack.select(row))
                    for place, row in enumerate(rows)
                ]
            elif is_same is None:
                probes = _probe_quickly(build, stack) if probes is None else probes
                own = _probe_quickly(build, given)
                # A `build` that fails alone was written for padded arrays.
                is_changed[rows] = _differ(own, probes[rows], given) & ~np.isnan(own[:, -1])
                for row in rows[np.isnan(own[:, -1]) & np.isnan(probes[rows, -1])]:
                    is_changed[row] = _breaks(build, stack.select(row))
            else:
                is_changed[rows] = not is_same
            alone.append(given.select(is_changed[rows]))
        kept.append(stack.select(~is_changed))
    return [x for x in kept if len(x.numbers)], [x for x in alone if len(x.numbers)]


def changed_by_tracing(build: Callable[..., Posterior], stack: Stack) -> np.ndarray:
    """Mark the data sets for which `build`, when traced, gives another posterior than when called.

    Calling it for all would cost more than their evidences. So that is done for those with a NaN
    or an infinity, for the extremes of each array and for an even spread. If any of the last two
    kinds differs, it is done for all.
    """
    count = len(stack.numbers)
    is_odd, is_sampled = np.zeros((2, count), bool)
    leaves = [x.reshape(count, -1) for x in jax.tree.leaves(stack[1:]) if x.size]
    for leaf in leaves:
        is_odd |= ~np.isfinite(leaf).all(axis=1)
    if len(plain := np.flatnonzero(~is_odd)):
        is_sampled[plain[np.linspace(0, len(plain) - 1, _NUM_SAMPLED).astype(int)]] = True
        for leaf in leaves:
            lowest, highest = leaf.min(axis=1)[plain], leaf.max(axis=1)[plain]
            is_sampled[plain[[lowest.argmin(), highest.argmax()]]] = True
    is_changed = np.zeros(count, bool)
    for rows in is_odd | is_sampled, ~(is_odd | is_sampled):
        if rows.any():
            some = stack.select(rows)
            is_changed[rows] = _differ(_probe_called(build, some), probe_traced(build, some), some)
        if not is_changed[is_sampled].any():
            break
    return is_changed


def _fault(build: Callable[..., Posterior], one: Stack) -> Exception | None:
    try:
        one.posterior(build)
    except Exception as error:  # it may have been written for another form of the data
        return error
    return None


def _breaks(build: Callable[..., Posterior], one: Stack) -> bool:
    """Say whether `build` fails on this form of a data set, and not for its values."""
    return not isinstance(_fault(build, one), (type(None), *DATA_ERRORS))


def _probe_quickly(build: Callable[..., Posterior], stack: Stack) -> np.ndarray:
    try:
        if len(stack.numbers) >= _FEWEST_TRACED:
            return probe_traced(build, stack)
    except Exception:  # each library has its own way to refuse a tracer
        pass
    return _probe_called(build, stack)


def _probe_called(build: Callable[..., Posterior], stack: Stack) -> np.ndarray:
    probes = np.full((len(stack.numbers), 3 * _NUM_POINTS + 1), np.nan)
    for row in range(len(probes)):
        try:
            probes[row] = probe(stack.select(row).posterior(build))
        except Exception:  # if it matters, the data set's own pass raises it again
            continue
    return probes


def _differ(first: np.ndarray, second: np.ndarray, stack: Stack) -> np.ndarray:
    """Allow for the rounding of the coarsest type, in which `build` may have done its sums."""
    kinds = [x.dtype for x in jax.tree.leaves(stack.data) if x.dtype.kind == "f"]
    rounding = max(np.finfo(x).eps for x in [jnp.result_type(float), *kinds])
    tolerance = _ROUNDINGS * min(rounding, np.finfo(np.float32).eps)
    return ~np.isclose(first, second, tolerance, _NEGLIGIBLE, equal_nan=True).all(axis=1)


def _at_each(target: Target, rows: Array) -> Array:
    return jax.lax.map(target, rows)


_log_densities = lightly_compiled(_at_each)  # each length compiles it, for few rows
