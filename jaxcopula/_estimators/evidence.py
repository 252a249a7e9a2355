"""The default estimator: a bridge to the closest density that we can fit, annealed if need be."""

from jax import Array

from jaxcopula._arguments import require_key
from jaxcopula._estimators.exact import exact_evidence
from jaxcopula._posterior.posterior import Posterior, key_first, require_posterior
from jaxcopula._progress import show_progress
from jaxcopula._result import Evidence, conclude
from jaxcopula._steps.budget import make_budget
from jaxcopula._steps.explore import from_prior
from jaxcopula._steps.sequence import from_chains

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
    search: bool | None = None,
    progress: bool = True,
) -> Evidence:
    """The log marginal likelihood, with a standard error and a verdict.

    First it looks for symmetries, and for modes that the draws lack. Then a density is fitted to
    half of the draws, to their log densities and to their gradients, and is bridged with the other
    half. It is a flexible copula, or one that follows the structure of many latent variables, or
    thin ridges and many peaks. If the error is still above 0.04, the bridge is annealed. If there
    are no draws, or they lack a mode, it makes its own by tempered SMC.

    An easy posterior costs one gradient and at most ten density evaluations a draw, and about
    3,000 gradients for the search; `diagnostics` has `num_gradients` and `num_evaluations`. It
    needs no gradient, and it works inside `jit` and `vmap`, though it cannot look for structure or
    symmetries there, nor beyond draws that it is given.

    Args:
        key: A JAX key.
        posterior: One with draws, of at most 100,000 parameters, or one with a prior that can be
            sampled, of at most 256.
        num_proposals: The budget of new density evaluations, rounded down to whole blocks.
            By default, nine for each draw.
        target_error: Keep adding `num_proposals` more, and then anneal, until the standard error
            is this small. If it is not reached, a warning says what would help.
        max_proposals: Where `target_error` stops adding proposals. By default, ten times
            `num_proposals`.
        anneal: Whether to anneal when the error is too large. By default yes, except inside `jit`
            and `vmap`, for a density on the host, and if `num_proposals` or `max_proposals` is set.
        max_gradients: The budget for annealing: a million by default. It implies `anneal=True`.
        search: Whether to look for symmetries, empty chains and missed modes, and to measure what
            is found. By default yes; but for a density on the host, or if `num_proposals` or
            `max_proposals` is set, looking comes out of that budget and a mode is only flagged.
        progress: Whether a call of more than three seconds shows a bar, in a terminal or notebook.

    Example:
        >>> import jax, jaxcopula as jc
        >>> draws = jax.random.normal(jax.random.key(0), (1000,))
        >>> posterior = jc.from_draws(lambda x: -(x**2) / 2, draws)
        >>> result = jc.evidence(jax.random.key(1), posterior)
        >>> round(float(result.log_evidence), 3)  # log sqrt(2 pi)
        0.919
    """
    require_posterior(posterior, "evidence")
    require_key(key, "evidence")
    options = num_proposals, target_error, max_proposals, anneal, max_gradients, search
    budget = make_budget(key, posterior, *options)
    if not posterior.coordinates.names:
        return exact_evidence(posterior)
    with show_progress("Estimating the evidence", None, delay=_QUIET_SECONDS, hide=not progress):
        estimate = from_prior if posterior.draws is None else from_chains
        verdict, density, draws = estimate(key, posterior, budget)
    return conclude(
        "evidence",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
        findings=verdict.findings,
        draws=draws,
    )
