"""The default estimator: a bridge to the closest density that we can fit, annealed if need be."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.exact import exact_evidence
from jaxcopula._model.posterior import Posterior, key_first, require_posterior
from jaxcopula._model.rounded_draws import without_rounded_draws
from jaxcopula._pipeline.estimate import Estimate, estimate
from jaxcopula._pipeline.plan import Plan, strategy_for
from jaxcopula._pipeline.planning.heavy_tails import compress_tails
from jaxcopula._pipeline.planning.planner import Attempt
from jaxcopula._pipeline.planning.remedies import plan_and_estimate
from jaxcopula._pipeline.stages import Stages
from jaxcopula._pipeline.strategy import Options
from jaxcopula._results.evidence import EVIDENCE_SCOPE, Evidence, conclude
from jaxcopula._runtime.arguments import require_key
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.staging import is_eager
from jaxcopula._sampling.tempering.tails import HEAVIEST_TAIL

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
    plan: Plan | None = None,
    progress: bool = True,
) -> Evidence:
    """The log marginal likelihood, with a standard error and a verdict.

    It looks for a funnel, for symmetries, and for modes that the draws lack. Then a density is
    fitted to half of the draws, to their log densities and to their gradients, and is bridged with
    the other half. If the error is still above 0.04, the bridge is annealed. Last, an audit looks
    for mass that both the draws and the fit have missed. If there are no draws, or they lack a
    funnel's neck, it first tries importance sampling around the peak. Where that is not precise, or
    there are several modes, it makes draws by tempered SMC.

    An easy posterior costs one gradient and at most ten density evaluations a draw, and a few
    thousand more for the search; `diagnostics` has `num_gradients` and `num_evaluations`. It needs
    no gradient. Inside `jit` and `vmap` it cannot make decisions, so pass it a `plan` there.
    Without one it fits only a flow or a mixture, and flags what it cannot repair.

    Args:
        key: A JAX key.
        posterior: One with draws, of at most 100,000 parameters, or one with a prior that can be
            sampled, of at most 256.
        num_proposals: The budget of new density evaluations, rounded down to whole blocks.
            By default, nine for each draw. The search is not part of it.
        target_error: Keep adding `num_proposals` more, and then anneal, until the standard error
            is this small. If it is not reached, a warning says what would help.
        max_proposals: Where `target_error` stops adding proposals. By default, ten times
            `num_proposals`.
        anneal: Whether to anneal when the error is too large. By default yes, except inside `jit`
            and `vmap`, for a density on the host, and if `num_proposals` or `max_proposals` is set.
        max_gradients: The budget for annealing: a million by default. It implies `anneal=True`.
        search: Whether to look for symmetries, funnels, empty chains and missed modes, and to
            measure what is found. By default yes; but if `num_proposals` or `max_proposals` is set,
            a mode or a neck that is found is only flagged. Without a gradient it climbs by
            differences, which above 256 parameters needs `search=True`.
        plan: Decisions from `jc.plan`. With them this is a pure function that never escalates, for
            any posterior of the same shapes. A posterior that they do not suit is flagged.
        progress: Whether a call of more than three seconds shows a bar, in a terminal or notebook.

    Examples:
        >>> import jax, jaxcopula as jc
        >>> draws = jax.random.normal(jax.random.key(0), (1000,))
        >>> posterior = jc.from_draws(lambda x: -(x**2) / 2, draws)
        >>> result = jc.evidence(jax.random.key(1), posterior)
        >>> round(float(result.log_evidence), 3)  # log sqrt(2 pi)
        0.919
    """
    require_posterior(posterior, "evidence")
    require_key(key, "evidence")
    options = Options(num_proposals, target_error, max_proposals, anneal, max_gradients, search)
    options = options.checked()
    strategy = None if plan is None else strategy_for(plan, posterior, options)
    if not posterior.coordinates.names:
        return exact_evidence(posterior)
    bar = show_progress("Estimating the evidence", None, delay=_QUIET_SECONDS, hide=not progress)
    with bar, jax.named_scope(EVIDENCE_SCOPE):
        if strategy is None:
            posterior, result = _plain_call(key, posterior, options)
        else:
            result = estimate(key, posterior, strategy, Stages())
    # Noise in float64 is a model's fault and not one data set's, so a plan has looked for it.
    return as_evidence(posterior, result, is_planned=plan is not None)


def _plain_call(key: Array, posterior: Posterior, options: Options) -> tuple[Posterior, Estimate]:
    """Some remedies start again from another form of the posterior, so return that too."""
    attempt = plan_and_estimate(key, posterior, options)
    if not is_eager(attempt.result):
        return posterior, attempt.result

    def again(other: Posterior, old: Attempt) -> Attempt:
        new = plan_and_estimate(key, other, options)
        return new._replace(result=new.result._replace(cost=new.result.cost.plus(*old.result.cost)))

    if attempt.faults() and (fresh := without_rounded_draws(posterior)):
        posterior, attempt = fresh, again(fresh, attempt)
    if posterior.draws is None and attempt.found.get("tail_index", np.inf) < HEAVIEST_TAIL:
        posterior = compress_tails(key, posterior, attempt.strategy)
        attempt = again(posterior, attempt)
    return posterior, attempt.result


def as_evidence(
    posterior: Posterior, result: Estimate, source: str | None = None, is_planned: bool = False
) -> Evidence:
    # Its findings include the posterior's own, some of which it may have repaired.
    bare, verdict = dataclasses.replace(posterior, findings=Findings()), result.verdict
    return conclude(
        "evidence",
        bare,
        jax.device_put(verdict.log_evidence),
        std_error=verdict.std_error,
        density=result.density,
        findings=verdict.findings | Findings(result.cost._asdict()),
        draws=result.draws,
        points=result.reweighted,
        source=source,
        is_suspect=result.draws is not None and not is_planned,
    )
