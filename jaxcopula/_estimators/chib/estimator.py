"""Chib and Jeliazkov's estimator, and its hybrid with a copula (the paper's section 7)."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._estimators.chib.blocks import (
    Block,
    CopulaBlock,
    Factor,
    GibbsBlock,
    LatentBlock,
    MetropolisBlock,
    factors_of,
    sweep_of,
)
from jaxcopula._estimators.chib.ordinates import Ordinate, average, copula_ordinate
from jaxcopula._estimators.chib.runs import NO_BLOCK, MainRun, Record, Schedule, main_run, run
from jaxcopula._estimators.chib.sampler import Sampler, State, build_sampler
from jaxcopula._model.build import from_logdensity
from jaxcopula._model.rounding import rounding_error
from jaxcopula._model.screening import screen_draws
from jaxcopula._model.target import evaluate
from jaxcopula._results.evidence import Evidence, announce
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.checks import Check, Findings, Severity, raise_if_unusable
from jaxcopula._runtime.numerics.chains import variance_of_mean
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._sampling.bridge.agreement import check_mixing

SAMPLER_FAILED = Check(
    "sampler_failed",
    "The sampler gave {failed_parameter} a value that is NaN, infinite, or on or outside its "
    "bounds. Check its block, the latent variables that it uses, and the starting position.",
    Severity.UNUSABLE,
)
SAMPLER_STUCK = Check(
    "sampler_stuck",
    "{stuck_parameter} moved in only {num_moves} sweeps of the main run, so its posterior is "
    "unexplored. Raise num_warmup and num_draws, improve its proposal, and start where the "
    "density is finite.",
)
_MIN_MOVES = 50
_MIN_LENGTH = 100


@usual_settings()
def chib_jeliazkov(
    key: Array,
    logdensity_fn: Callable[..., Any],
    blocks: Sequence[Block],
    position: Mapping[str, Any],
    args: tuple[Any, ...] = (),
    bounds: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 2500,
    num_warmup: int = 1000,
    num_chains: int = 4,
) -> Evidence:
    """Chib and Jeliazkov's estimator (the paper's CJ), which runs a sampler made of blocks.

        log Z = log f(point) - sum over blocks of log p(block's point | earlier blocks' points, y)

    Each term comes from a run that holds the earlier blocks at the point, which is the mean of
    the late warm-up. A `CopulaBlock` takes the terms of several blocks from one run; its
    misfit near the point is measured, and joins the standard error. `diagnostics` has
    `num_reduced_runs` and `num_sweeps`, and there is no `approximation`.

    Args:
        key: A JAX random key.
        logdensity_fn: `logdensity_fn(parameters, *args)`: log prior plus log likelihood, with
            every constant and with the latent variables integrated out, as `integrate_out` and
            `average_out` give it. `parameters` is the state without its latent variables. It is
            evaluated once, unless a Metropolis block uses it as its target.
        blocks: The updates of one sweep, in order. Each variable is in exactly one block.
        position: A dict with the starting value of every variable. Parameters are continuous.
        args: Data, passed last to the density and to every function of the blocks.
        bounds: As in `from_draws`, by name. Random walks and copulas then work on the
            unconstrained scale; all of your functions stay on the constrained one.
        num_draws: Sweeps that each chain keeps in each run.
        num_warmup: Sweeps before the main run. Each reduced run discards half as many.
        num_chains: Chains, which run side by side.
    """
    require_key(key, "chib_jeliazkov")
    require_count("num_draws", num_draws, _MIN_LENGTH)
    require_count("num_warmup", num_warmup, _MIN_LENGTH)
    require_count("num_chains", num_chains)
    sampler, state = build_sampler(key, logdensity_fn, sweep_of(blocks), position, args, bounds)
    factors = factors_of(blocks)
    main = main_run(key, sampler, state, int(num_chains), int(num_warmup), int(num_draws))
    return finish(key, logdensity_fn, sampler, main, factors, bounds, int(num_warmup))


def finish(
    key: Array,
    logdensity_fn: Callable[..., Any],
    sampler: Sampler,
    main: MainRun,
    factors: Sequence[Factor],
    bounds: Any,
    num_warmup: int,
) -> Evidence:
    """Make the reduced runs that these factors need, and put the estimate together."""
    labels = sampler.labels(sampler.parameters)
    num_chains, num_draws = main.record.log_arrivals.shape
    findings = _check_main_run(main.record.draws)
    raise_if_unusable(findings, labels)

    chains, record = main.chains, main.record
    gains, losses, influences, num_reduced_runs = [], [], [], 0
    # Run k measures factor k, and finishes factor k - 1 if that is a Metropolis block.
    for number, (held, factor) in enumerate(zip([None, *factors], [*factors, None], strict=True)):
        probed = held if held and isinstance(held.block, MetropolisBlock) else None
        if held and not probed and factor is None:
            break
        if held and not probed and factor and _is_known(sampler, factor):
            losses.append(_known_ordinate(sampler, main.point, record.log_arrivals))
            break
        if held:
            schedule = _reduced_schedule(sampler, factor, probed, num_warmup // 2, num_draws)
            chains, record = run(key, number + 1, sampler, chains, main.point, schedule, num_draws)
            num_reduced_runs += 1
        influence: Any = 0
        if probed:
            gains.append(average(record.log_departures, _columns(sampler, probed).start))
            influence += gains[-1].influences
        if factor:
            losses.append(_ordinate(key, sampler, factor, record, main.point))
            influence -= losses[-1].influences
        influences.append(influence)

    at_point = from_logdensity(logdensity_fn, _constrain(sampler, main.point), sampler.args, bounds)
    log_f = evaluate(at_point.target, at_point.start)
    log_evidence, std_error, found = _combine(sampler, main.point, log_f, gains, losses, influences)
    sweeps = num_warmup + num_draws + num_reduced_runs * (num_warmup // 2 + num_draws)
    costs = {
        "num_draws": num_chains * num_draws * (1 + num_reduced_runs),
        "num_sweeps": num_chains * sweeps,
        "num_reduced_runs": num_reduced_runs,
    }
    findings |= at_point.findings | found | Findings(jax.tree.map(jnp.asarray, costs))
    rounding = rounding_error(at_point.target, at_point.start)
    return announce(
        "chib_jeliazkov", log_evidence, std_error, findings, None, labels, rounding=rounding
    )


def _is_known(sampler: Sampler, factor: Factor) -> bool:
    """Whether a factor is a Gibbs block's density with nothing left to average over."""
    has_latent = any(isinstance(block, LatentBlock) for block in sampler.sweep)
    is_last = factor.start == len(sampler.sweep) - 1
    return isinstance(factor.block, GibbsBlock) and is_last and not has_latent


def _reduced_schedule(
    sampler: Sampler, factor: Factor | None, probed: Factor | None, discarded: int, kept: int
) -> Schedule:
    first_free = factor.start if factor else len(sampler.sweep)
    measured = factor.start if factor and not isinstance(factor.block, CopulaBlock) else NO_BLOCK
    return Schedule(discarded, kept, first_free, measured, probed.start if probed else NO_BLOCK)


def _columns(sampler: Sampler, factor: Factor) -> slice:
    earlier = sampler.parameters[: sampler.parameters.index(factor.names[0])]
    start = len(sampler.labels(earlier))
    return slice(start, start + len(sampler.labels(factor.names)))


def _ordinate(
    key: Array, sampler: Sampler, factor: Factor, record: Record, point: Array
) -> Ordinate:
    columns = _columns(sampler, factor)
    if not isinstance(factor.block, CopulaBlock):
        return average(record.log_arrivals, columns.start)
    draws, screened = _screen(record.draws[..., columns], columns.start)
    raise_if_unusable(screened, sampler.labels(sampler.parameters))
    # Runs take the numbers from 0 upward, so this key is not one of theirs.
    key = jax.random.fold_in(key, 2**31 - 1 - factor.start)
    ordinate = copula_ordinate(key, draws, point[columns], columns.start)
    log_value = ordinate.log_value - _log_jacobian(sampler, point[columns], factor.names)
    return ordinate._replace(log_value=log_value, findings=screened | ordinate.findings)


@lightly_compiled
def _screen(draws: Array, first_parameter: int) -> tuple[Array, Findings]:
    """Screen some columns of the draws, naming parameters by their place among all columns."""
    draws, findings = screen_draws(draws)
    values = findings.values.items()
    shifted = {key: value + first_parameter for key, value in values if key.endswith("_parameter")}
    return draws, findings | Findings(shifted)


@compiled
def _known_ordinate(sampler: Sampler, point: Array, like: Array) -> Ordinate:
    log_value = sampler.score(sampler.sweep[-1], "log_prob", _constrain(sampler, point))
    return Ordinate(log_value, jnp.zeros_like(like), jnp.zeros_like(log_value), Findings())


@lightly_compiled
def _constrain(sampler: Sampler, point: Array) -> State:
    return sampler.unflatten(sampler.parameters, point)[0]


@lightly_compiled(static_argnames="names")
def _log_jacobian(sampler: Sampler, flat: Array, names: tuple[str, ...]) -> Array:
    return sampler.unflatten(names, flat)[1]


@lightly_compiled
def _check_main_run(draws: Array) -> Findings:
    failed = ~jnp.isfinite(draws)
    moves = jnp.sum(draws[:, 1:] != draws[:, :-1], axis=(0, 1))
    return (
        SAMPLER_FAILED.fires(jnp.any(failed), failed_parameter=jnp.argmax(failed) % len(moves))
        | SAMPLER_STUCK.fires(
            jnp.min(moves) < _MIN_MOVES, num_moves=jnp.min(moves), stuck_parameter=jnp.argmin(moves)
        )
        | check_mixing(draws)
    )


@lightly_compiled
def _combine(
    sampler: Sampler,
    point: Array,
    log_f: Array,
    gains: list[Ordinate],
    losses: list[Ordinate],
    influences: list[Array],
) -> tuple[Array, Array, Findings]:
    """The estimate, its standard error and its checks. `influences` has an entry for each run."""
    log_f -= _log_jacobian(sampler, point, sampler.parameters)
    log_evidence = log_f + sum(o.log_value for o in gains) - sum(o.log_value for o in losses)
    variance = jnp.sum(variance_of_mean(jnp.stack(influences, axis=-1)))
    std_error = jnp.sqrt(variance + sum(o.bias for o in losses) ** 2)
    return log_evidence, std_error, functools.reduce(_worse, [o.findings for o in losses + gains])


def _worse(first: Findings, second: Findings) -> Findings:
    """Merge the findings on two blocks. Where they share a key, a failed check keeps its values."""
    shared = first.values.keys() & second.values.keys()
    failed = ~Findings(
        first.values, tuple(c for c in first.checks if c.name in shared)
    ).is_reliable()
    kept = {key: jnp.where(failed, first.values[key], second.values[key]) for key in shared}
    return first | second | Findings(kept)
