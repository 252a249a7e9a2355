"""Tests of the user's own draws that owe nothing to any fit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._model.target import Target, evaluate, evaluate_rows
from jaxcopula._proposals.family import Evaluated
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.numerics import order, scatter
from jaxcopula._runtime.numerics.chains import evenly_spread, variance_of_mean
from jaxcopula._runtime.staging import lightly_compiled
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
    test = _test_of(bridge)
    both, heights, is_wanted, score, worst = _mean_slope([x[0] for x in draws.halves], test)

    def confirm() -> tuple[Array, np.int32]:
        return _is_lopsided(evaluate_rows(target, both, False)[0], heights), np.int32(len(both))

    failed, cost = loops.either(is_wanted, confirm, lambda: (np.False_, np.int32(0)))
    return _mismatch(failed, score, worst, test), cost


class _Test(NamedTuple):
    """What the bridge found, in its own test of the draws, if there was a bridge."""

    mismatch_score: Array
    mismatch_parameter: Array
    num_outside_support: Array
    num_proposals: Array

    @property
    def has_boundary(self) -> Array:
        return self.num_outside_support > _AT_A_BOUNDARY * self.num_proposals


def _test_of(bridge: Findings) -> _Test:
    return _Test(*(bridge.values.get(name, np.int32(0)) for name in _Test._fields))


@lightly_compiled
def _mean_slope(halves: list[Sample], test: _Test) -> tuple[Array, Array, Array, Array, Array]:
    """Use Hotelling's test, with each direction's own autocorrelation."""
    sample = jax.tree.map(lambda *x: jnp.concatenate(x), *halves)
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
    both = jnp.concatenate([sample.points + step, sample.points - step])
    is_wanted = (squares > limit) & ~test.has_boundary
    return both, sample.log_densities, is_wanted, jnp.sqrt(squares), worst


@lightly_compiled
def _is_lopsided(values: Array, heights: Array) -> Array:
    chances = jnp.nan_to_num(jnp.exp(jnp.minimum(values.reshape(2, -1) - heights, 0)))
    differences = (chances[0] - chances[1])[None]
    return jnp.mean(differences) > _CONFIRMING * jnp.sqrt(variance_of_mean(differences))


@lightly_compiled
def _mismatch(failed: Array, score: Array, parameter: Array, test: _Test) -> Findings:
    """The message quotes the bridge's own test, unless this one has failed."""
    return DRAWS_MISMATCH.fires(
        failed,
        mismatch_score=jnp.where(failed, score, test.mismatch_score),
        mismatch_parameter=jnp.where(failed, parameter, test.mismatch_parameter),
    )


def audit_by_stein(target: Target, chains: Array, bridge: Findings) -> tuple[Findings, int]:
    """Check (chain, draw, dimension) draws by Stein's identity, and give the cost in gradients.

    It is tested for each coordinate's location and spread. It needs no fit, and it holds within any
    mode whatever the chains' shares of the modes. At a hard boundary it fails, and is not counted.
    """
    num_chains, length, dimension = chains.shape
    most = min(_NUM_STEIN_DRAWS, max(_STEIN_ELEMENTS // dimension, 64), num_chains * length)
    points = evenly_spread(chains, most // _NUM_STEIN_BLOCKS * _NUM_STEIN_BLOCKS)
    gradients = evaluate_rows(target, points, True)[1]
    return _stein_test(chains, points, gradients, _test_of(bridge)), len(points)


@lightly_compiled
def _stein_test(chains: Array, points: Array, gradients: Array, test: _Test) -> Findings:
    (num_chains, length, dimension), count = chains.shape, len(points)
    # Each chain has its own centre and spread, since they may sit in different modes.
    thinned = chains[:, :: -(-num_chains * length // count)]
    owners = np.arange(count) * num_chains * length // count // length
    centres = order.quantile(order.sort(thinned.swapaxes(1, 2)), 0.5)[owners]
    spreads = jnp.std(thinned, axis=1)[owners]
    bounded, slopes = jnp.tanh((points - centres) / (2 * spreads)), gradients * spreads
    terms = jnp.concatenate([slopes, slopes * bounded + (1 - bounded**2) / 2], axis=1)
    blocks = jnp.mean(terms.reshape(_NUM_STEIN_BLOCKS, -1, 2 * dimension), axis=1)
    scores = jnp.abs(jnp.mean(blocks, axis=0)) / jnp.std(blocks, axis=0, ddof=1)
    scores = jnp.nan_to_num(scores * math.sqrt(_NUM_STEIN_BLOCKS), posinf=0)
    is_off, worst = jnp.max(scores) > _MOST_STANDARD_ERRORS, jnp.argmax(scores) % dimension
    findings = _mismatch(is_off & ~test.has_boundary, jnp.max(scores), worst, test)
    return findings | Findings({"fails_stein_identity": is_off})


def audit_shared(chains: Array, own: Array, shared: Any, bridge: Findings) -> Findings:
    """Compare the middle of a funnel's chains with our own draws, in each shared parameter.

    A missed neck leaves that part as it is. In a funnel the gradients are too noisy for Stein's
    identity to show a lost Jacobian, but this does.
    """
    return _imbalance(chains, own, shared, bridge.values["chains_unmixed"], _test_of(bridge))


@lightly_compiled
def _imbalance(
    chains: Array, own: Array, shared: Array, is_unmixed: Array, test: _Test
) -> Findings:
    chains, own = chains[..., shared], own[..., shared].reshape(-1, len(shared))
    low, middle, high = jnp.quantile(chains, jnp.array([0.1, 0.5, 0.9], own.dtype), axis=(0, 1))

    def sides(values: Array) -> Array:
        return jnp.where((values > low) & (values < high), jnp.sign(values - middle), 0) / 2

    count = jnp.sum(sides(own) != 0, axis=0) + 1
    # Resampling has left our own draws about half of their number in worth.
    noise = jnp.sqrt(variance_of_mean(sides(chains)) / 0.8**2 + 0.5 / count)
    imbalances = jnp.where(count > len(own) / 20, jnp.abs(jnp.sum(sides(own), axis=0)) / count, 0.5)
    scores = (imbalances - _MOST_IMBALANCE) / noise
    failed = (jnp.max(scores) > _CONFIRMING) & ~is_unmixed
    return _mismatch(failed, jnp.max(scores), shared[jnp.argmax(scores)], test)


def audit_unused_draws(target: Target, chains: Array) -> Findings:
    """Check that draws which no bridge has seen are possible, and record how well they mixed."""
    return _unused(chains, evaluate(target, chains))


@lightly_compiled
def _unused(chains: Array, log_densities: Array) -> Findings:
    found = check_mixing(chains).values
    mixing = Findings({"chains_rhat": found["rhat"], "chains_unmixed": found["not_mixed"]})
    return check_draws_possible(chains, log_densities, chains.shape[-1]) | mixing
