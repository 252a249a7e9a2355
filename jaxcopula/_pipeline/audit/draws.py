"""Tests of the user's own draws that owe nothing to any fit."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._proposals.family import Evaluated
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.numerics.chains import variance_of_mean
from jaxcopula._runtime.staging import interpretable
from jaxcopula._sampling.bridge.agreement import DRAWS_MISMATCH, check_mixing
from jaxcopula._sampling.bridge.verdict import check_draws_possible
from jaxcopula._structure.probe import Sample

_NUM_STEIN_DRAWS, _STEIN_ELEMENTS, _NUM_STEIN_BLOCKS = 1024, 2**23, 32
_MOST_STANDARD_ERRORS = 6.0
_AT_A_BOUNDARY = 0.002  # of the proposals fall outside the support
_MOST_SLOPES, _FALSE_ALARM_RATE = 32, 2e-4
_MOST_IMBALANCE = 0.1  # that a sampler's struggle with the neck may cause
_SHIFT = 0.3  # the typical change in the log density
_CONFIRMING = 3.0  # standard errors


def audit_slope(target: Target, draws: Evaluated, bridge: Findings) -> tuple[Findings, Any]:
    """Test that the mean gradient at the draws is zero, and give the cost in evaluations.

    It is not if they lack a tail. But neither is it if the density jumps or its gradient is wrong,
    so a slope must be confirmed by values alone: Metropolis steps of the draws up it and down it
    would be accepted equally often, whatever the density, if the draws were its own.
    """
    xp = loops.arrays_for((target, draws))
    sample = jax.tree.map(lambda *x: xp.concatenate(x), *(training for training, _ in draws.halves))
    step, score, is_sloping, worst = _mean_slope(sample)

    def confirm() -> tuple[Any, Any]:
        both = xp.concatenate([sample.points + xp.asarray(step), sample.points - xp.asarray(step)])
        values = evaluate_rows(target, both, False)[0].reshape(2, -1)
        return _is_lopsided(values - sample.log_densities), xp.int32(len(both))

    wanted = xp.asarray(is_sloping) & ~_has_boundary(bridge)
    failed, cost = loops.either(wanted, confirm, lambda: (xp.asarray(False), xp.int32(0)))
    return _mismatch(xp.asarray(failed), score, worst, bridge), cost


@interpretable
def _mean_slope(sample: Sample) -> tuple[Array, Array, Array, Array]:
    """Use Hotelling's test, with each direction's own autocorrelation."""
    dimension = sample.points.shape[1]
    columns = np.linspace(0, dimension - 1, min(dimension, _MOST_SLOPES, len(sample.points) // 20))
    slopes = jnp.nan_to_num(sample.gradients[:, columns.astype(int)], posinf=0, neginf=0)
    sizes = jnp.max(jnp.abs(slopes), axis=0) + 1e-30
    slopes /= sizes
    root = scatter.cholesky(slopes.T @ slopes / len(slopes))
    white = scatter.whiten(slopes, root)
    means = jnp.mean(white, axis=0)
    squares = jnp.nan_to_num(means @ means / jnp.mean(variance_of_mean(white[None])))
    along = jax.scipy.linalg.solve_triangular(root.T, _SHIFT * means / jnp.linalg.norm(means))
    step = (
        jnp.zeros_like(sample.points[0]).at[columns.astype(int)].set(jnp.nan_to_num(along / sizes))
    )
    worst = jnp.asarray(columns, jnp.int32)[jnp.argmax(jnp.abs(slopes.mean(0)) / slopes.std(0))]
    limit = float(special.chdtri(len(columns), _FALSE_ALARM_RATE))
    return step, jnp.sqrt(squares), squares > limit, worst


@interpretable
def _is_lopsided(gains: Array) -> Array:
    chances = jnp.nan_to_num(jnp.exp(jnp.minimum(gains, 0)))
    differences = (chances[0] - chances[1])[None]
    return jnp.mean(differences) > _CONFIRMING * jnp.sqrt(variance_of_mean(differences))


def _has_boundary(bridge: Findings) -> Any:
    xp, found = loops.arrays_for(bridge), bridge.values
    return xp.asarray(found["num_outside_support"]) > _AT_A_BOUNDARY * xp.asarray(
        found["num_proposals"]
    )


def _mismatch(failed: Any, score: Any, parameter: Any, bridge: Findings) -> Findings:
    """The message quotes the bridge's own test, unless this one has failed."""
    xp = loops.arrays_for((failed, bridge))
    found = {"mismatch_score": score, "mismatch_parameter": parameter}
    return DRAWS_MISMATCH.fires(
        failed, **{x: xp.where(failed, found[x], bridge.values[x]) for x in found}
    )


@np.errstate(all="ignore")
def audit_by_stein(target: Target, chains: Any, bridge: Findings) -> tuple[Findings, int]:
    """Check (chain, draw, dimension) draws by Stein's identity, and give the cost in gradients.

    It is tested for each coordinate's location and spread. It needs no fit, and it holds within any
    mode whatever the chains' shares of the modes. At a hard boundary it fails, and is not counted.
    """
    xp, (num_chains, length, dimension) = loops.arrays_for((target, chains)), chains.shape
    rows = xp.asarray(chains).reshape(-1, dimension)
    most = min(_NUM_STEIN_DRAWS, max(_STEIN_ELEMENTS // dimension, 64), len(rows))
    count = most // _NUM_STEIN_BLOCKS * _NUM_STEIN_BLOCKS
    places = np.arange(count) * len(rows) // count
    points, gradients = rows[places], evaluate_rows(target, rows[places], True)[1]
    # Each chain has its own centre and spread, since they may sit in different modes.
    thinned = xp.asarray(chains)[:, :: -(-num_chains * length // count)]
    centres, spreads = (f(thinned, axis=1)[places // length] for f in (xp.median, xp.std))
    bounded, slopes = xp.tanh((points - centres) / (2 * spreads)), gradients * spreads
    terms = xp.concatenate([slopes, slopes * bounded + (1 - bounded**2) / 2], axis=1)
    blocks = xp.mean(terms.reshape(_NUM_STEIN_BLOCKS, -1, 2 * dimension), axis=1)
    scores = xp.abs(xp.mean(blocks, axis=0)) / xp.std(blocks, axis=0, ddof=1)
    scores = xp.nan_to_num(scores * math.sqrt(_NUM_STEIN_BLOCKS), posinf=0)
    is_off = xp.max(scores) > _MOST_STANDARD_ERRORS
    worst = xp.argmax(scores) % dimension
    findings = _mismatch(is_off & ~_has_boundary(bridge), xp.max(scores), worst, bridge)
    return findings | Findings({"fails_stein_identity": is_off}), count


def audit_shared(chains: Any, own: Any, shared: Any, bridge: Findings) -> Findings:
    """Compare the middle of a funnel's chains with our own draws, in each shared parameter.

    A missed neck leaves that part as it is. In a funnel the gradients are too noisy for Stein's
    identity to show a lost Jacobian, but this does.
    """
    xp = loops.arrays_for((chains, own))
    scores = xp.asarray(_imbalances(xp.asarray(chains)[..., shared], own[:, shared]))
    failed = (xp.max(scores) > _CONFIRMING) & ~xp.asarray(bridge.values["chains_unmixed"])
    return _mismatch(failed, xp.max(scores), xp.asarray(shared)[xp.argmax(scores)], bridge)


@interpretable
def _imbalances(chains: Array, own: Array) -> Array:
    low, middle, high = jnp.quantile(chains, jnp.array([0.1, 0.5, 0.9], own.dtype), axis=(0, 1))

    def sides(values: Array) -> Array:
        return jnp.where((values > low) & (values < high), jnp.sign(values - middle), 0) / 2

    count = jnp.sum(sides(own) != 0, axis=0) + 1
    # Resampling has left our own draws about half of their number in worth.
    noise = jnp.sqrt(variance_of_mean(sides(chains)) / 0.8**2 + 0.5 / count)
    imbalances = jnp.where(count > len(own) / 20, jnp.abs(jnp.sum(sides(own), axis=0)) / count, 0.5)
    return (imbalances - _MOST_IMBALANCE) / noise


def audit_unused_draws(target: Target, chains: Any) -> Findings:
    """Check that draws which no bridge has seen are possible, and record how well they mixed."""
    rows = loops.arrays_for((target, chains)).asarray(chains).reshape(-1, chains.shape[-1])
    return _unused(chains, evaluate_rows(target, rows, False)[0].reshape(chains.shape[:2]))


@interpretable
def _unused(chains: Array, log_densities: Array) -> Findings:
    found = check_mixing(chains).values
    mixing = Findings({"chains_rhat": found["rhat"], "chains_unmixed": found["not_mixed"]})
    return check_draws_possible(chains, log_densities, chains.shape[-1]) | mixing
