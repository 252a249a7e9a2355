"""Densities that need no draws, with a diagnosis when there is no proper mode.

The normal comes from the mode and the Hessian there. The Gaussian copula adds slices through the
mode (the paper's section 3.1).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.batched_evaluation import log_density
from jaxcopula._model.target import Target, evaluate, hessian_at
from jaxcopula._proposals.normal import Normal
from jaxcopula._proposals.paper.copulas import GaussianCopula
from jaxcopula._proposals.paper.margins import NUM_KNOTS, Margins, knot_offsets
from jaxcopula._runtime.batching import map_in_batches
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.numerics.mode import Expansion, find_mode, flat_eigenvalue
from jaxcopula._runtime.staging import compiled

_MAX_DISTANCE = 0.03  # from the mode, in standard deviations
# One standard deviation from a normal's mode, the log density has fallen by a half.
_PLAUSIBLE_FALLS = (0.02, 200.0)

IMPOSSIBLE_START = Check(
    "impossible_start",
    "The log density is {start_log_density} at the start, so the search for the mode cannot "
    "begin. Start inside the support, and declare it with bounds.",
    Severity.UNUSABLE,
)
MODE_ON_BOUNDARY = Check(
    "mode_on_boundary",
    "The optimum lies on or next to a boundary of the support in {mode_parameter}, where a normal "
    "does not fit. Declare the boundary with bounds, or take draws and use jc.evidence. If the "
    "density overflows there, start nearer the mode.",
)
NO_DERIVATIVES = Check(
    "no_derivatives",
    "The gradient or the Hessian of the log density is not finite in {mode_parameter}, so there is "
    "no curvature to use. Mend the derivative, or take draws and use jc.evidence.",
)
SADDLE = Check(
    "saddle",
    "The search ended at a saddle or a minimum: the Hessian is not definite, and the density "
    "curves upward along {mode_parameter}. Start elsewhere, and check that the posterior is "
    "proper.",
)
RIDGE = Check(
    "ridge",
    "The density has a ridge or a flat top along {mode_parameter}: the Hessian is singular, or "
    "does not describe the density's width. Give every parameter a proper prior, remove any that "
    "the model does not identify, or take draws and use jc.evidence; in float32, centre the "
    "predictors or use float64.",
)
NOT_CONVERGED = Check(
    "not_converged",
    "The search did not converge: it stopped {mode_distance:.2g} standard deviations from the "
    "mode, as it does at a kink or when rounding hides the slope. Start nearer, use float64, or "
    "take draws and use jc.evidence.",
)

_STEP = 0.07  # the outer knots are 30 million standard deviations away
_DECAY_KNOTS = 16
# A tail like |x|^-(1 + this) or heavier counts as not integrable.
_SLOWEST_DECAY = 0.01
_MAX_QUADRATURE_ERROR = 0.01
_MAX_SKEW_TERM = 5.0

SLICE_NOT_INTEGRABLE = Check(
    "slice_not_integrable",
    "The slice along {slice_parameter}, raised to the power {slice_power:.2g}, is not integrable: "
    "its tail is too heavy to be a margin. Take draws and use jc.evidence, or use jc.laplace.",
)
ROUGH_SLICE = Check(
    "rough_slice",
    "The slice along {slice_parameter} has an edge or a spike, so its integral is uncertain by "
    "{slice_error:.2g}. Declare any boundary with bounds, or take draws and use jc.evidence.",
)
SKEWED_SLICES = Check(
    "skewed_slices",
    "The slices are so skewed, and the parameters so correlated, that the fitted copula misses the "
    "mode, which adds {skew_term:.3g} to the estimate. Take draws and use jc.evidence, or use "
    "jc.laplace.",
)


class ModeFit(NamedTuple):
    normal: Normal
    log_density: Array  # at the mode
    curvatures: Array  # the diagonal of the negative Hessian
    findings: Findings


@compiled
def fit_at_mode(target: Target, start: Array) -> ModeFit:
    density = functools.partial(log_density, target)
    hessian = functools.partial(hessian_at, target)
    mode = find_mode(density, hessian, start, target.batch_size)
    # QR gives the covariance's triangular factor without squaring its conditioning.
    upper = jnp.linalg.qr(mode.axes.T, mode="r")
    normal = Normal(mode.point, upper.T * jnp.sign(jnp.diagonal(upper)))
    return ModeFit(normal, mode.value, mode.curvatures, _diagnose(target, mode))


def _diagnose(target: Target, mode: Expansion) -> Findings:
    """Name the one most telling fault, from the Hessian and from probes along its axes."""
    falls = mode.value - evaluate(target, mode.point + jnp.stack([mode.axes.T, -mode.axes.T]))
    outside = jnp.any(~jnp.isfinite(falls), axis=0)
    mean_falls = jnp.mean(falls, axis=0)
    misshapen = (mean_falls < _PLAUSIBLE_FALLS[0]) | (mean_falls > _PLAUSIBLE_FALLS[1])
    broken = ~jnp.isfinite(mode.gradient + mode.curvatures)
    flat = flat_eigenvalue(mode.point.dtype)
    converged, definite = mode.distance <= _MAX_DISTANCE, mode.eigenvalues[0] > flat

    faults = (
        (IMPOSSIBLE_START, ~jnp.isfinite(mode.value)),
        (NO_DERIVATIVES, jnp.any(broken)),
        (MODE_ON_BOUNDARY, jnp.any(outside)),
        (SADDLE, mode.eigenvalues[0] < -flat),
        (NOT_CONVERGED, ~converged),
        (RIDGE, ~definite | jnp.any(misshapen)),
    )
    axis = mode.axes[:, jnp.argmax(2 * outside + (misshapen & definite))]
    shares = jnp.abs(axis) / jnp.linalg.norm(mode.axes, axis=1)
    findings = Findings(
        {
            "converged": converged,
            "positive_definite": definite,
            "mode_distance": mode.distance,
            "mode_parameter": jnp.argmax(jnp.where(jnp.any(broken), broken, shares)),
            "start_log_density": mode.value,
        }
    )
    explained = jnp.asarray(False)
    for check, found in faults:
        findings |= check.fires(found & ~explained)
        explained |= found
    return findings


@compiled
def fit_slices(target: Target, fit: ModeFit) -> tuple[GaussianCopula, Findings]:
    """Widen each slice by the power that would turn a normal's conditional into its margin."""
    mode, scales = fit.normal.mean, fit.normal.scales
    dimension = len(mode)
    powers = 1 / jnp.maximum(jnp.nan_to_num(fit.curvatures) * scales**2, 1)
    offsets = jnp.asarray(knot_offsets(_STEP), mode.dtype)

    def on_slice(index: Array) -> Array:
        axis, knot = jnp.divmod(index, NUM_KNOTS)
        moved = jnp.where(jnp.arange(dimension) == axis, mode + scales * offsets[knot], mode)
        return log_density(target, moved)

    indices = jnp.arange(dimension * NUM_KNOTS, dtype=jnp.int32)
    values = map_in_batches(on_slice, indices, target.batch_size).reshape(dimension, NUM_KNOTS)
    # So far out, overflow in the user's code is routine, and it means that there is no mass.
    values = jnp.where(jnp.isfinite(values), values - fit.log_density, -jnp.inf)
    log_widths = jnp.asarray(np.log(np.hypot(1, knot_offsets(_STEP))), mode.dtype)
    log_masses = powers[:, None] * values + log_widths
    log_masses -= jnp.max(log_masses, axis=1, keepdims=True)

    # Past the outer knots a polynomial tail is a geometric series.
    ends = log_masses[:, :: NUM_KNOTS - 1]
    inner = log_masses[:, np.array([_DECAY_KNOTS, -1 - _DECAY_KNOTS])]
    decays = jnp.where(ends > -30, (inner - ends) / _DECAY_KNOTS, 1)
    divergent = jnp.any(decays < _SLOWEST_DECAY * _STEP, axis=1)
    beyond = jnp.exp(ends) / jnp.maximum(decays, _SLOWEST_DECAY * _STEP)
    margins = Margins.from_masses(mode, scales, _STEP, log_masses, beyond)

    # The rules on the odd knots and on the even knots agree if the slice is smooth.
    masses = jnp.exp(log_masses)
    alternating = jnp.sum(masses[:, ::2], 1) - jnp.sum(masses[:, 1::2], 1) - jnp.exp(ends).mean(1)
    errors = jnp.abs(alternating) / jnp.sum(masses, axis=1)
    worst = jnp.argmax(divergent + errors)
    findings = SLICE_NOT_INTEGRABLE.fires(
        jnp.any(divergent), slice_parameter=worst, slice_power=powers[worst]
    ) | ROUGH_SLICE.fires(errors[worst] > _MAX_QUADRATURE_ERROR, slice_error=errors[worst])

    # The paper's term in eta, which is zero if each slice has its median at the mode.
    factor = scatter.to_correlation(fit.normal.cholesky)
    scores = margins.scores[:, NUM_KNOTS // 2]
    skew_term = jnp.sum(scatter.whiten(scores, factor) ** 2 - scores**2) / 2
    findings |= SKEWED_SLICES.fires(skew_term > _MAX_SKEW_TERM, skew_term=skew_term)
    return GaussianCopula(margins, factor), findings
