"""Deciding once how to compute an evidence, so that the computing can be a pure function."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxcopula._model.posterior import Posterior, key_first, require_posterior
from jaxcopula._pipeline.plan import Plan, strategy_for
from jaxcopula._pipeline.planning.pilots import plan_on_pilots
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._runtime.arguments import require_key
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.staging import is_eager

_QUIET_SECONDS = 3.0


@key_first
def plan(
    key: Array,
    posterior: Posterior | Sequence[Posterior],
    *,
    target_error: float | None = None,
    num_proposals: int | None = None,
    max_proposals: int | None = None,
    anneal: bool | None = None,
    max_gradients: int | None = None,
    search: bool | None = None,
    progress: bool = True,
) -> Plan:
    """Decide how `evidence` should treat a model, by looking at one data set or at a few.

    `jc.evidence(key, other, plan=plan)` is then a pure function for any posterior of the same
    shapes. It works inside `jit`, `vmap` and `replicate`, with all that a plain call can do.

    Args:
        key: A JAX key.
        posterior: The pilot, with or without draws, or a list of pilots of the same shapes.
        target_error: Plan the cheapest work that meets this standard error. By default the plan is
            as precise as a plain call.
        num_proposals: As in `evidence`.
        max_proposals: As in `evidence`.
        anneal: As in `evidence`.
        max_gradients: As in `evidence`.
        search: As in `evidence`.
        progress: As in `evidence`.

    Examples:
        >>> import jax, jaxcopula as jc
        >>> def posterior(scale):
        ...     draws = scale * jax.random.normal(jax.random.key(0), (1000,))
        ...     return jc.from_draws(lambda x, s: -((x / s) ** 2) / 2, draws, args=(scale,))
        >>> key = jax.random.key(1)
        >>> plan = jc.plan(key, posterior(1.0))
        >>> round(float(jc.evidence(key, posterior(2.0), plan=plan).log_evidence), 3)
        1.612
    """
    pilots: Any = list(posterior) if isinstance(posterior, list | tuple) else [posterior]
    if not pilots:
        raise ValueError("plan needs at least one Posterior to look at.")
    require_key(key, "plan")
    options = Options(num_proposals, target_error, max_proposals, anneal, max_gradients, search)
    options = options.checked()
    for pilot in pilots:
        require_posterior(pilot, "plan")
        blank = Plan(Strategy(), pilots[0], options)
        strategy_for(blank, pilot, Options())
    if not is_eager((key, pilots, target_error)):
        raise TypeError(
            "plan looks at values, so call it outside jit and vmap, on one data set or a few. "
            "Inside them, pass its result to jc.evidence."
        )
    if not pilots[0].coordinates.names:
        return blank
    with show_progress("Planning", None, delay=_QUIET_SECONDS, hide=not progress):
        return Plan(plan_on_pilots(key, pilots, options)[0], pilots[0], options)
