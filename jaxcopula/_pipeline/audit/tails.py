"""Mass where the fit is thin, beyond what the draws show there.

A bridge leaves that region to the draws, so a fit that copies a gap in them hides the gap.
Importance weights do not depend on the draws, and measure the region again.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._proposals.family import Fit, Sampler, random_base
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.numerics.chains import variance_of_mean
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Verdict

_STRETCHES = (1.35, 1.7, 2.1, 2.7, 3.6, 5.5, 12.0, 50.0)
_MOST_AXES, _AXES_IF_MORE = 256, 16
_THIN = (1.5, 3.0, 10.0, 30.0, 100.0, 1000.0)  # the posterior's density, over the fit's
_NUM_BRIDGED = 3  # of those, at which the proposals still outweigh the draws in the bridge
_MOST_FROM_A_POINT = 0.003  # of the evidence, so that no lucky point raises the alarm
MOST_BEYOND, _MOST_STANDARD_ERRORS = 0.01, 4.0

MISSED_MASS = Check(
    "missed_mass",
    "At least {mass_beyond:.1%} of the posterior lies where the draws do not reach, "
    "so the estimate is too low. The sampler has missed a tail or the neck of a funnel: "
    "declare any bounds, and sample again, or build the Posterior without draws.",
)


def audit_tails(
    key: Array,
    target: Target,
    fit: Fit,
    verdict: Verdict,
    count: int,
    dimension: int,
    is_tempered: bool,
) -> Verdict:
    """Measure the mass that lies where the fit is thin, beyond what the draws show there.

    Each point is a proposal whose largest base coordinate is stretched. Wherever the fit ends,
    such points carry on past it, along its own curves. Their importance weights are exact, and are
    cut off, so the result is a lower bound.
    """
    sampler, dtype = fit.samplers[0], verdict.std_error.dtype
    base, stretches = _stretched(key, sampler, count, dimension, dtype)
    points, log_q = sampler.propose(base)
    values = evaluate_rows(target, points, False)[0]
    shape = *stretches, sampler.degrees_of_freedom, dimension
    found = verdict.findings.values
    bounds = _unvouched_bounds(
        found["posterior_log_ratios"], is_tempered, found.get("annealed", np.False_)
    )
    std_error, findings = _measured(values, log_q, *shape, verdict.ratios, *verdict[:2], bounds)
    findings |= Findings({"num_proposals": verdict.findings.values["num_proposals"] + count})
    return Verdict(verdict.log_evidence, std_error, verdict.findings | findings)


@lightly_compiled(static_argnames=("count", "dimension", "dtype"))
def _stretched(
    key: Array, sampler: Sampler, count: int, dimension: int, dtype: DTypeLike
) -> tuple[Array, tuple[Array, Array, Array]]:
    base = random_base(key, sampler, count, dtype)
    # A mixture's first columns choose the component. Any other fit's are its governing parameters.
    places = np.arange(base.shape[1]) - (base.shape[1] - dimension)
    num_axes = dimension if dimension <= _MOST_AXES else _AXES_IF_MORE
    sizes = jnp.where((places >= 0) & (places < num_axes), jnp.abs(base), 0)
    is_largest = np.arange(len(places)) == jnp.argmax(sizes, axis=1)[:, None]
    factors = np.resize(_STRETCHES, count).astype(dtype)
    largest, second = factors * jnp.max(sizes, axis=1), jnp.max(sizes * ~is_largest, axis=1)
    rest = jnp.sum(jnp.where(is_largest, 0, base) ** 2, axis=1)
    return jnp.where(is_largest, factors[:, None] * base, base), (largest, second, rest)


def as_share(surplus: Array) -> Array:
    """Turn mass that is measured against the estimate into a share of the whole posterior."""
    return surplus / (1 + surplus)


@lightly_compiled
def unvouched_error(ratios: Array) -> Array:
    """Return half of the share of the draws that lie where the proposals no longer outweigh them.

    Tempered particles mix by jumps from a fit, so they are too few in such tails, by about as many.
    """
    return jnp.mean(ratios > math.log(_THIN[_NUM_BRIDGED]), dtype=ratios.dtype) / 2


@lightly_compiled
def _unvouched_bounds(ratios: Array, is_tempered: Array, is_annealed: Array) -> tuple[Array, Array]:
    """Annealed particles reach much that the fit does not, and `ratios` are then theirs."""
    error = unvouched_error(ratios)
    return jnp.where(is_tempered, error, 0), jnp.where(is_annealed, error, jnp.inf)


@lightly_compiled
def _measured(
    values: Array,
    log_q: Array,
    largest: Array,
    second: Array,
    rest: Array,
    freedom: Array | None,
    dimension: int,
    bridge: LogRatios,
    log_evidence: Array,
    std_error: Array,
    bounds: tuple[Array, Array],
) -> tuple[Array, Findings]:
    def log_base(coordinate: Array) -> Array:
        if freedom is None:
            return -(coordinate**2) / 2
        return -(freedom + dimension) / 2 * jnp.log1p(coordinate**2 / (freedom + rest))

    # The density of a stretched point sums over the factors that could have led to it.
    factors = jnp.asarray(_STRETCHES, largest.dtype)[:, None]
    terms = jnp.where(largest / factors >= second, log_base(largest / factors), -jnp.inf)
    top = jnp.max(terms, axis=0)
    log_wide = top + jnp.log(jnp.mean(jnp.exp(terms - top) / factors, axis=0))
    excesses = jnp.where(values - log_q < jnp.inf, values - log_q - log_evidence, -jnp.inf)
    limits = jnp.log(jnp.asarray(_THIN, largest.dtype))
    is_thin = (bridge.draws[..., None] - log_evidence > limits).astype(largest.dtype)
    is_thin = is_thin.reshape(-1, *is_thin.shape[2:])
    seen, draw_variance = jnp.mean(is_thin, axis=(0, 1)), variance_of_mean(is_thin)

    def surplus(excesses: Array, log_masses: Array) -> tuple[Array, Array]:
        """Return the mass at each thinness, less the share of the draws; and its variance."""
        masses = jnp.minimum(jnp.nan_to_num(jnp.exp(log_masses)), _MOST_FROM_A_POINT)
        masses = jnp.where(excesses.ravel() > limits[:, None], masses.ravel(), 0)
        return jnp.sum(masses, axis=1) - seen, jnp.sum(masses**2, axis=1)

    log_weights = log_base(largest) - log_wide - jnp.log(len(largest)).astype(largest.dtype)
    far, far_variance = surplus(excesses, excesses + log_weights)
    is_filled = jnp.arange(len(bridge.proposals)) < bridge.num_blocks
    own = jnp.where(is_filled[:, None, None], bridge.proposals - log_evidence, -jnp.inf)
    count = jnp.asarray(bridge.num_blocks * own[0].size, own.dtype)
    near, near_variance = surplus(own, own - jnp.log(count))

    # Draws that are sound would scatter about the mass itself, even if none has reached it.
    scatter = draw_variance + jnp.maximum(near, 0) * draw_variance[0] / (seen[0] + 1e-3)
    noise = jnp.sqrt(near_variance + scatter + near.clip(0) / is_thin[..., 0].size)
    is_short = (near > _MOST_STANDARD_ERRORS * noise) & (near > MOST_BEYOND)
    bias = jnp.maximum(far - jnp.sqrt(far_variance), near - 2 * noise)[_NUM_BRIDGED:].max().clip(0)
    flag = jnp.any(is_short) | (bias > jnp.maximum(MOST_BEYOND, 2 * std_error))
    beyond = jnp.maximum(bias, jnp.max(jnp.where(is_short, near - 2 * noise, 0)))
    # Where the proposals no longer outweigh the draws, a sampler that is slow to get there leaves
    # the estimate low, with no scatter to show for it. Half of that mass counts, up to the error.
    unvouched = jnp.minimum((seen + far.clip(0))[_NUM_BRIDGED] / 2, std_error)
    unvouched = jnp.clip(unvouched, *bounds)
    return jnp.sqrt(std_error**2 + bias**2 + unvouched**2), MISSED_MASS.fires(
        flag, mass_beyond=as_share(beyond)
    )
