"""Draws that failed because their sampler worked in float32, on a density that needs more."""

import dataclasses

import jax
import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.screening import MAX_SAMPLED_PARAMETERS
from jaxcopula._model.target import evaluate_rows, is_on_host
from jaxcopula._runtime.checks import Check, Severity
from jaxcopula._runtime.precision import is_wide, on_device
from jaxcopula._runtime.staging import is_concrete, is_outermost

_NUM_COMPARED, _MOST_ROUNDING = 256, 0.05
_OF_THE_DRAWS = (
    *("constant_draws", "dependent_draws", "integer_draws", "draw_on_bound", "mass_on_bound"),
    *("saturated", "many_divergences", "few_divergences"),
)

ROUNDED_DRAWS = Check(
    "rounded_draws",
    "The sampler worked in float32, which moves this log density by about {sampler_rounding:.2g} "
    "at its draws, and they are not the posterior's. They were set aside, so the estimate does not "
    "rest on them, but your other summaries do: use result.draws, or sample again after "
    'jax.config.update("jax_enable_x64", True).',
    Severity.CAUTION,
)


@np.errstate(all="ignore")
def without_rounded_draws(posterior: Posterior) -> Posterior | None:
    """Set aside draws that failed a check, if rounding explains it and others can be made."""
    target, found = posterior.target, posterior.findings
    if posterior.draws is None or not (is_wide() and is_outermost() and is_concrete(posterior)):
        return None
    rows = np.asarray(posterior.draws).reshape(-1, len(posterior.start))
    rows = rows[:: max(1, len(rows) // _NUM_COMPARED)]
    can_sample = posterior.prior.is_known and rows.shape[1] <= MAX_SAMPLED_PARAMETERS
    if not can_sample or is_on_host(target) or np.any(rows != rows.astype(np.float32)):
        return None
    exact = evaluate_rows(target, rows, False)[0]
    try:
        with jax.enable_x64(False):
            rounded = evaluate_rows(on_device(target), rows, False)[0]
    except (RuntimeError, TypeError):  # the model has changed since, or it needs float64
        return None
    if not (size := np.sqrt(np.mean((rounded - exact) ** 2))) > _MOST_ROUNDING:
        return None
    cleared = {name: np.False_ for name in _OF_THE_DRAWS if name in found.values}
    found = found.repaired(**cleared) | ROUNDED_DRAWS.fires(np.True_, sampler_rounding=size)
    return dataclasses.replace(posterior, draws=None, findings=found)
