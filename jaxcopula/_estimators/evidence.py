"""The default estimator: a bridge to the closest density that we can fit, annealed if need be."""

from jax import Array

from jaxcopula._posterior.posterior import Posterior, key_first, require_draws
from jaxcopula._progress import show_progress
from jaxcopula._result import Evidence, conclude
from jaxcopula._steps.anneal import refine
from jaxcopula._steps.bridge import bridge
from jaxcopula._steps.budget import make_budget
from jaxcopula._steps.fit import fit_density

_QUIET_SECONDS = 3.0


@key_first
def evidence(
    key: Array,
    posterior: Posterior,
    *,
    num_proposals: int | None = None,
    target_error: float | None = None,
    max_proposals: int | None = None,
    anneal: bool | None = None,
    max_gradients: int | None = None,
    progress: bool = True,
) -> Evidence:
    """The log marginal likelihood from posterior draws, with a standard error and a verdict.

    A density is fitted to half of the draws, to their log densities and to their gradients, and
    is bridged with the other half. It is a flexible copula, or one that follows the structure of
    many latent variables, or thin ridges and many peaks. If the error is still above 0.04, the
    bridge is annealed. An easy posterior costs one gradient and at most ten density evaluations a
    draw; `diagnostics` has `num_gradients` and `num_evaluations`. It needs no gradient, and it
    works inside `jit` and `vmap`, though it cannot look for structure there.

    Args:
        key: A JAX key.
        posterior: A posterior with draws, of at most 100,000 parameters.
        num_proposals: The budget of new density evaluations, rounded down to whole blocks.
            By default, nine for each draw.
        target_error: Keep adding `num_proposals` more, and then anneal, until the standard error
            is this small. If it is not reached, a warning says what would help.
        max_proposals: Where `target_error` stops adding proposals. By default, ten times
            `num_proposals`.
        anneal: Whether to anneal when the error is too large. By default yes, except inside `jit`
            and `vmap`, for a density on the host, and if `num_proposals` or `max_proposals` is set.
        max_gradients: The budget for annealing: a million by default. It implies `anneal=True`.
        progress: Whether a call of more than three seconds shows a bar, in a terminal or notebook.

    Example:
        >>> import jax, jaxcopula as jc
        >>> draws = jax.random.normal(jax.random.key(0), (1000,))
        >>> posterior = jc.from_draws(lambda x: -(x**2) / 2, draws)
        >>> result = jc.evidence(jax.random.key(1), posterior)
        >>> round(float(result.log_evidence), 3)  # log sqrt(2 pi)
        0.919
    """
    draws = require_draws(key, posterior, "evidence", dense=False)
    options = num_proposals, target_error, max_proposals, anneal, max_gradients
    budget = make_budget(key, posterior, draws.shape[0] * draws.shape[1], *options)
    with show_progress("Estimating the evidence", None, delay=_QUIET_SECONDS, hide=not progress):
        fit = fit_density(posterior, draws, budget.max_probes)
        verdict = bridge(key, posterior.target, draws, fit, budget)
        verdict = refine(key, posterior.target, draws, fit, verdict, budget)
    return conclude(
        "evidence",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=fit.density,
        findings=verdict.findings,
    )
