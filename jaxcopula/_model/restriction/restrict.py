"""A posterior under an order or interval hypothesis."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.posterior import Posterior, require_posterior, takes_posteriors
from jaxcopula._model.prior import flat_rows
from jaxcopula._model.restriction.share import Share, prior_share
from jaxcopula._model.screening import MIN_CHAIN_LENGTH, draws_needed
from jaxcopula._model.target import SumOfTargets, Target, is_on_host
from jaxcopula._runtime.arguments import require_key
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.staging import compiled, is_concrete, is_eager, pytree_dataclass
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

_MAX_ERROR = 0.1
_ENOUGH_DRAWS, _MOST_TEMPERED = 1000, 256  # draws inside the region; parameters

RESTRICTED = Check(
    "restricted",
    "The prior is restricted to a region that holds {prior_share:.3g} of it, and renormalised. The "
    "logarithm of that share has an error of {prior_share_error:.2g}, which the standard error "
    "includes.",
    Severity.NOTE,
)
UNCERTAIN_SHARE = Check(
    "uncertain_share",
    "The share of the prior that meets the condition was measured too roughly to trust. Pass a "
    "smaller target_error to jc.restrict, write the condition as plain comparisons, use float64, "
    "and use priors that JAX can sample.",
)
SHARE_NEEDS_DRAWS = Check(
    "share_needs_draws",
    "The log share of the prior has an error of {prior_share_error:.2g}, and jc.restrict stopped "
    "before it reached its target_error. Ask for a larger one.",
    Severity.CAUTION,
)


@pytree_dataclass
class Wall:
    """The log of a region's indicator, over its share of the prior."""

    condition: Frozen
    coordinates: Coordinates
    log_share: Array
    batch_size = None

    def __call__(self, flat: Array) -> Array:
        inside = self.condition(self.coordinates.constrain(flat)[0])
        return jnp.where(inside, -self.log_share, -jnp.inf).astype(flat.dtype)


@pytree_dataclass
class RestrictedTarget:
    whole: Target
    wall: Wall

    @property
    def batch_size(self) -> int | None:
        return self.whole.batch_size

    def __call__(self, flat: Array) -> Array:
        height = self.wall(flat)
        return jnp.where(height > -jnp.inf, self.whole(flat) + height, -jnp.inf)


@takes_posteriors
def restrict(
    posterior: Posterior,
    condition: Callable[[Any], Any],
    *,
    target_error: float | None = None,
    key: Array | None = None,
) -> Posterior:
    """Hold a model's prior to a region, such as an order or an interval, and renormalise it.

    The region's share of the prior is counted in prior draws or, if it is rare, measured by
    multilevel splitting. The error of that constant joins the standard error of any result.

    Args:
        posterior: The unrestricted model, with or without draws. Its prior must be proper, and
            have a sampler: a `prior_sampler` must draw from exactly the prior in the density.
            Draws inside the region are kept. If they are few, `evidence` makes its own.
        condition: A JAX function from a position to one Boolean. Join comparisons with `&`, `|`,
            `~`, `jnp.all` and `jnp.any`.
        target_error: The error sought for the log of the share. By default it is 0.002 or, for a
            share under 0.001, 0.02; with a limit on the work.
        key: A JAX key for the measurement. By default one is made from the prior and the condition.

    Returns:
        The restricted model, for `evidence`.

    Raises:
        ValueError: The prior is improper or unknown, or nothing meets the condition.

    Examples:
        >>> import jax, jaxcopula as jc
        >>> from jax.scipy.stats import norm
        >>> model = jc.from_logdensity(norm.logpdf, 0.0, prior_sampler=jax.random.normal)
        >>> jc.restrict(model, lambda mean: mean > 0)
        Posterior(1 parameter, no draws)
    """
    require_posterior(posterior, "restrict")
    _require_exact_prior(posterior)
    if key is not None:
        require_key(key, "restrict")
        if not is_concrete(key):
            raise TypeError("restrict measures on the host, so its key cannot be traced.")
    is_number = isinstance(target_error, float | int | np.floating)
    if target_error is not None and not (is_number and 0 < target_error < math.inf):
        raise ValueError(f"target_error must be a positive number, not {target_error!r}.")
    with at_once():
        frozen = _freeze_condition(condition, posterior)
        share = prior_share(posterior, frozen, target_error, key)
    wall = Wall(frozen, posterior.coordinates, jnp.asarray(share.log, posterior.start.dtype))
    kind: Any = SumOfTargets if is_on_host(posterior.target) else RestrictedTarget
    prior = dataclasses.replace(posterior.prior, sampler=None, draws=share.positions)
    draws = _draws_inside(posterior, wall)
    return dataclasses.replace(
        posterior,
        target=kind(posterior.target, wall),
        start=_start_inside(wall, posterior.start, prior.draws) if draws is None else draws[0, -1],
        draws=draws,
        findings=posterior.findings | _findings(posterior, share, target_error),
        prior=prior,
    )


def _require_exact_prior(posterior: Posterior) -> None:
    found = posterior.findings.values
    if not posterior.coordinates.names:
        raise ValueError("The model has no parameters, so there is nothing to restrict.")
    if not posterior.prior.is_known:
        raise ValueError(
            "restrict measures the share of the prior that meets the condition, so it needs a "
            "proper prior that it can draw from: a NumPyro, PyMC, Bambi or TFP model without "
            "allow_improper, or a prior_sampler in jc.from_draws or jc.from_logdensity. For this "
            f"model, {posterior.prior.why_unknown.partition('. ')[0]}."
        )
    if RESTRICTED.name in found:
        raise ValueError(
            "This model is restricted already. Restrict the original once, with both conditions: "
            "lambda x: first(x) & second(x)."
        )
    if "num_cutting_factors" in found:
        raise ValueError(
            "A factor or Potential cuts this model's prior, which its sampler does not know of. "
            "Take that term and any constant for it out of the model, and join its condition to "
            "this one with &."
        )


def _freeze_condition(condition: Callable[[Any], Any], posterior: Posterior) -> Frozen:
    if not callable(condition):
        raise TypeError(
            'condition must be a function of the position, such as lambda x: x["effect"] > 0, '
            f"not {type(condition).__name__}."
        )
    position = jax.eval_shape(lambda x: x.coordinates.constrain(x.start)[0], posterior)
    try:
        frozen = freeze(condition, position)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the condition. Write it with jax.numpy, and with &, | and ~ in place "
            "of and, or and not: for a < x < b, write (a < x) & (x < b)."
        ) from error
    except Exception as error:
        shapes = jax.tree.map(np.shape, position)
        error.add_note(f"The condition was given a position of shape {shapes}.")
        raise
    kind = frozen.result_types
    if getattr(kind, "shape", None) != () or kind.dtype != bool:
        found = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", kind)
        raise TypeError(
            f"The condition must return one Boolean, not {found}. Compare a number with a bound, "
            "and join several comparisons with &, jnp.all or jnp.any."
        )
    return frozen


def _draws_inside(posterior: Posterior, wall: Wall) -> Array | None:
    """Keep the draws in the region, in order, unless `evidence` would do better with its own."""
    draws = posterior.draws
    if draws is None or not is_eager((draws, wall)):
        return None
    num_chains, length, dimension = draws.shape
    rows = np.asarray(draws)[np.asarray(_is_inside(wall, draws))]
    rows = rows[: len(rows) // num_chains * num_chains]
    least = max(draws_needed(dimension), MIN_CHAIN_LENGTH * num_chains)
    if dimension <= _MOST_TEMPERED:
        if len(rows) < max(least, min(_ENOUGH_DRAWS, num_chains * length // 2)):
            return None
    elif len(rows) < least:
        raise ValueError(
            f"Only {len(rows):,} posterior draws meet the condition, and {least:,} are needed: "
            f"evidence makes its own for at most {_MOST_TEMPERED} parameters. Take more draws, or "
            "pass those of a sampler that was held to the region."
        )
    return jax.device_put(rows.reshape(num_chains, -1, dimension))


@compiled
def _is_inside(wall: Wall, draws: Array) -> Array:
    return jax.vmap(jax.vmap(wall))(draws) > -jnp.inf


@compiled
def _start_inside(wall: Wall, start: Array, positions: Any) -> Array:
    rows = jnp.vstack([start, flat_rows(wall.coordinates, positions).astype(start.dtype)])
    return rows[jnp.argmax(_is_inside(wall, rows[None])[0] & jnp.isfinite(rows).all(axis=1))]


def _findings(posterior: Posterior, share: Share, target_error: float | None) -> Findings:
    before = posterior.findings.values.get("logdensity_error", 0.0)
    numbers = {"prior_share": math.exp(share.log), "prior_share_error": share.error}
    numbers["logdensity_error"] = (before**2 + share.error**2) ** 0.5
    return (
        RESTRICTED.fires(**numbers)
        | UNCERTAIN_SHARE.fires(share.error > _MAX_ERROR)
        | SHARE_NEEDS_DRAWS.fires(share.error > 1.1 * (target_error or math.inf))
    )
