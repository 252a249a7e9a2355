"""The evidence of one set of parameters under many priors or likelihoods, from one set of draws."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._numerics.staging import add, is_eager, light
from jaxcopula._posterior.coordinates import leaf_names
from jaxcopula._posterior.posterior import Posterior, key_first, require_draws
from jaxcopula._progress import show_progress
from jaxcopula._result import Evidence, conclude
from jaxcopula._steps.budget import Budget, make_budget
from jaxcopula._steps.carry import carry
from jaxcopula._steps.explore import Outcome
from jaxcopula._steps.fit import compile_flows_ahead
from jaxcopula._steps.reuse import Fits, only
from jaxcopula._steps.reweigh import reweigh
from jaxcopula._steps.sequence import from_chains
from jaxcopula._structure.probe import Probe
from jaxcopula._text import LARGE_ERROR
from jaxcopula._tracing.numbers import with_numbers_as_data

Label = TypeVar("Label", bound=Hashable)

_AMPLE_PRECISION = 0.004  # a prior moves the evidence by far more than this
_QUIET_SECONDS = 3.0

REWEIGHTED = Check(
    "reweighted",
    "The draws were reweighted from those of another model, which leaves {effective_share:.0%} of "
    "their worth.",
    Severity.NOTE,
)
CARRIED = Check(
    "carried",
    "The draws of another model were too far off to reweight, so new ones were annealed from them.",
    Severity.NOTE,
)


@key_first
def sensitivity(
    key: Array,
    posterior: Posterior,
    alternatives: Mapping[Label, Posterior],
    *,
    target_error: float | None = None,
    search: bool | None = None,
    progress: bool = True,
) -> dict[Label, Evidence]:
    """The evidence under other priors or likelihoods, without sampling again.

    For a near alternative the draws are reweighted, and for a far one, such as one with a wider
    support, new draws are annealed from them. Each then gets the steps and the checks of
    `evidence`, and shares a fitted density with the others where that is close enough.

    Args:
        key: A JAX key.
        posterior: The model that was sampled, with its draws.
        alternatives: Models with the same parameters, by label, and without draws. Their bounds
            may differ. One that has draws of its own is estimated from those.
        target_error: As in `evidence`. By default proposals stop at an error of 0.004.
        search: As in `evidence`.
        progress: As in `evidence`.

    Returns:
        An `Evidence` for each label, in the same order.

    Raises:
        ValueError: An alternative has other parameters. The message names them.

    Example:
        >>> import jax, jaxcopula as jc
        >>> from jax.scipy.stats import norm
        >>> def log_density(mean, scale):
        ...     return norm.logpdf(mean, 0, scale) + norm.logpdf(0.0, mean)
        >>> draws = 0.5**0.5 * jax.random.normal(jax.random.key(0), (2000,))
        >>> posterior = jc.from_draws(log_density, draws, args=(1.0,))
        >>> others = {s: jc.from_logdensity(log_density, 0.0, args=(s,)) for s in (0.5, 10.0)}
        >>> results = jc.sensitivity(jax.random.key(1), posterior, others)
        >>> [round(float(result.log_evidence), 1) for result in results.values()]
        [-1.0, -3.2]
    """
    draws = require_draws(key, posterior, "sensitivity", dense=False)
    _require_alike(posterior, alternatives)
    if not is_eager((key, posterior, list(alternatives.values()))):
        raise TypeError("sensitivity chooses its steps on the host. Call it outside jit and vmap.")
    compile_flows_ahead(draws)
    base = with_numbers_as_data(posterior)
    values = Probe(base.target).log_densities(np.asarray(draws).reshape(-1, draws.shape[-1]))
    if not np.isfinite(values).all():
        raise ValueError(
            "The sampled model's log density is not finite at some of its own draws. "
            "jc.evidence(key, posterior) says which."
        )
    fits, results = Fits(), {}
    title, count = "Estimating the alternatives", len(alternatives)
    with show_progress(title, count, delay=_QUIET_SECONDS, hide=not progress) as advance:
        for number, (label, other) in enumerate(alternatives.items()):
            own_key, shared = _keys(key, number), with_numbers_as_data(other)
            sampled = dataclasses.replace(shared, draws=draws) if other.draws is None else shared
            budget = make_budget(key, sampled, None, target_error, None, None, None, search)
            try:
                if other.draws is None:
                    outcome = _estimate(own_key, base, values, shared, budget, fits)
                else:
                    outcome = from_chains(own_key[0], shared, budget)
                results[label] = _concluded(f"sensitivity, {label!r}", other, outcome)
            except ValueError as error:
                raise ValueError(f"The alternative {label!r}: {error}") from error
            advance(1)
    return results


def _estimate(
    keys: list[Array],
    base: Posterior,
    values: np.ndarray,
    other: Posterior,
    budget: Budget,
    fits: Fits,
) -> Outcome:
    if budget.target_error is None:
        budget = budget._replace(ample_error=_AMPLE_PRECISION)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[0])))
    seen = reweigh(rng, base, values, other, Probe(other.target))
    if seen.is_near:
        near = dataclasses.replace(other, draws=jax.device_put(seen.resampled()))
        outcome = from_chains(keys[1], near, budget, fits)
        verdict = outcome.verdict
        if verdict.findings.is_reliable() and float(verdict.std_error) < 2 * LARGE_ERROR:
            note = REWEIGHTED.fires(np.True_, effective_share=seen.effective_share)
            return _with(outcome, _faults(base) | note, 0)

    carried = carry(keys[2], base, other, seen, budget)
    fitter = fits if carried.fit is None else functools.partial(only, carried.fit)
    outcome = from_chains(keys[3], dataclasses.replace(other, draws=carried.draws), budget, fitter)
    findings = _faults(base) | CARRIED.fires(np.True_)
    if outcome.draws is None:  # the search for modes has not replaced these draws
        outcome, findings = outcome._replace(draws=carried.draws), findings | carried.findings
    return _with(outcome, findings, carried.num_gradients)


def _faults(base: Posterior) -> Findings:
    """What is wrong with the sampler's draws is likely to trouble any that start from them."""
    found = base.findings
    checks = [x for x in found.checks if x.severity is Severity.DOUBTFUL and found.values[x.name]]
    others = {check.name for check in found.checks} - {check.name for check in checks}
    values = {name: x for name, x in found.values.items() if name not in others}
    return Findings(values, tuple(checks)) if checks else Findings()


def _with(outcome: Outcome, findings: Findings, num_gradients: int) -> Outcome:
    found = outcome.verdict.findings | findings
    costs = {x: add(found.values[x], num_gradients) for x in ("num_evaluations", "num_gradients")}
    return outcome._replace(verdict=outcome.verdict._replace(findings=found | Findings(costs)))


def _concluded(source: str, other: Posterior, outcome: Outcome) -> Evidence:
    (log_evidence, std_error, findings), density, draws = outcome
    options: dict[str, Any] = {"density": density, "findings": findings, "draws": draws}
    return conclude("evidence", other, log_evidence, std_error=std_error, source=source, **options)


@light
def _keys(key: Array, number: int) -> list[Array]:
    return list(jax.random.split(jax.random.fold_in(key, number), 4))


def _require_alike(posterior: Posterior, alternatives: Any) -> None:
    if not isinstance(alternatives, Mapping) or not alternatives:
        raise TypeError(
            'alternatives must be a dict with at least one Posterior, such as {"wide": '
            "jc.from_numpyro(model, None, wide_args)}."
        )
    expected = _parameters(posterior)
    for label, other in alternatives.items():
        if not isinstance(other, Posterior):
            raise TypeError(
                f"The alternative {label!r} is a {type(other).__name__}, not a Posterior. Build it "
                "as you built the sampled one, but without draws, or with jc.from_logdensity."
            )
        found = _parameters(other)
        faults = [f"lacks {name!r}" for name in expected if name not in found]
        faults += [f"adds {name!r}" for name in found if name not in expected]
        faults += [
            f"has {name!r} of shape {found[name]}, not {shape}"
            for name, shape in expected.items()
            if found.get(name, shape) != shape
        ]
        if not faults and other.start.shape != posterior.start.shape:
            odd = set(posterior.coordinates.names) ^ set(other.coordinates.names)
            faults = [f"has other free entries, such as {min(odd)!r}"]
        if not faults and other.start.dtype != posterior.start.dtype:
            faults = [f"has them in {other.start.dtype}, not {posterior.start.dtype}"]
        if not faults and list(found) != list(expected):
            faults = [f"has them in the order {list(found)}, not {list(expected)}"]
        if faults:
            raise ValueError(
                f"The alternative {label!r} must have the parameters that were sampled, but it "
                f"{' and '.join(faults[:6])}. For another model, use jc.evidence."
            )


def _parameters(posterior: Posterior) -> dict[str, tuple[int, ...]]:
    position = jax.eval_shape(lambda x: x.coordinates.constrain(x.start)[0], posterior)
    return dict(
        zip(leaf_names(position), (x.shape for x in jax.tree.leaves(position)), strict=True)
    )
