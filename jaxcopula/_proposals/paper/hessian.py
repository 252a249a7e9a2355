"""A normal from the mode and the Hessian there, with a diagnosis when there is no proper mode."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._model.batched_evaluation import log_density
from jaxcopula._model.target import Target, evaluate, hessian_at
from jaxcopula._proposals.normal import Normal
from jaxcopula._runtime.checks import Check, Findings, Severity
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
