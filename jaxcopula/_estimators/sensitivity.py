"""The evidence of one set of parameters under many priors or likelihoods, from one set of draws."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import jax
from jax import Array

from jaxcopula._estimators.evidence import as_evidence
from jaxcopula._model.coordinates import leaf_names
from jaxcopula._model.posterior import Posterior, key_first, require_draws
from jaxcopula._pipeline.planning.alternatives import Alternatives
from jaxcopula._pipeline.strategy import Options
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.staging import is_eager
from jaxcopula._runtime.tracing.frozen import with_numbers_as_data

Label = TypeVar("Label", bound=Hashable)

_QUIET_SECONDS = 3.0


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
    support, new draws are tempered from them. Each then gets the steps and the checks of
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

    Examples:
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
    require_draws(key, posterior, "sensitivity", dense=False)
    _require_alike(posterior, alternatives)
    if not is_eager((key, posterior, list(alternatives.values()))):
        raise TypeError("sensitivity chooses its steps on the host. Call it outside jit and vmap.")
    options = Options(target_error=target_error, search=search).checked()
    sampled, results = Alternatives(with_numbers_as_data(posterior), options), {}
    title, count = "Estimating the alternatives", len(alternatives)
    with show_progress(title, count, delay=_QUIET_SECONDS, hide=not progress) as advance:
        for number, (label, other) in enumerate(alternatives.items()):
            try:
                shared = with_numbers_as_data(other)
                result = sampled.estimate(folded_in(key, number), shared)
                other = dataclasses.replace(other, target=shared.target)  # to measure its rounding
                results[label] = as_evidence(other, result, f"sensitivity, {label!r}")
            except ValueError as error:
                raise ValueError(f"The alternative {label!r}: {error}") from error
            advance(1)
    return results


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
