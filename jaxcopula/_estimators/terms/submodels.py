"""Finding the sub-models of a `Posterior`, and what a reader should know of their priors."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._model.held_at_null import Entries, HeldAtNull
from jaxcopula._model.posterior import Posterior, SubModels
from jaxcopula._model.target import Target
from jaxcopula._results.tables import listed
from jaxcopula._runtime.checks import Findings, Severity
from jaxcopula._runtime.staging import compiled
from jaxcopula._runtime.tracing.frozen import freeze


class Reading(NamedTuple):
    family: SubModels
    faults: list[str]
    cautions: list[str]
    notes: list[str]


def read_submodels(
    key: Array,
    posterior: Posterior,
    mapping: Mapping[str, Entries] | None,
    null: Mapping[str, float] | None,
    log_prior: Callable[..., Array] | None,
) -> Reading:
    source, findings, names = posterior.source, posterior.findings, posterior.coordinates.names
    if "restricted" in findings.values:
        raise ValueError(
            "A restriction ties the priors of the terms together. Compare the terms of the model "
            "without it, or restrict each sub-model and use jc.compare."
        )
    cautions = findings.messages(names, Severity.CAUTION)
    # A prior that all the models share may be improper.
    shared = Findings(
        findings.values, tuple(x for x in findings.checks if x.name != "improper_prior")
    )
    notes = shared.messages(names, Severity.NOTE)
    if source.terms is not None and not isinstance(source.terms, Mapping):
        if mapping is not None or null is not None or log_prior is not None:
            raise TypeError(
                "A formula knows its terms and their priors, so leave out null and log_prior, and "
                'give terms as a list of names, such as ["a", "(1|group)"], or not at all.'
            )
        _require_same(posterior, source.terms.whole().target)
        return Reading(source.terms, [], cautions, notes)

    if not (terms := source.terms if mapping is None else mapping):
        raise ValueError(
            "This model has no terms that compare_terms knows of. Build it with jc.from_formula or "
            "jc.from_bambi, or map names to its parameters: "
            '{"age": ("slopes", 0), "race": ("slopes", [1, 2])}.'
        )
    if not posterior.prior.is_known:
        raise ValueError(f"compare_terms draws from the model, but {posterior.prior.why_unknown}.")
    family, faults = HeldAtNull(posterior, terms, null or {}, log_prior), []
    if log_prior is None and source.log_density is not None:
        _require_same(posterior, freeze(source.log_density, posterior.start))
    if log_prior is not None and (name := family.misdescribed(key)):
        faults.append(
            f"log_prior does not fit the draws of the model's prior, most of all in {name!r}. It "
            "must be the whole prior that the density holds, and prior_sampler must draw from it."
        )
    if family.dependent:
        cautions.append(
            f"The prior of {listed(family.dependent)} is not independent of the other parameters. "
            "Without such a term, those keep their marginal prior, not their prior given that it "
            "is null. If you mean the latter, write those models out and use jc.compare."
        )
    notes.append(
        "A term that is left out is held at its null in the likelihood, which includes any factor "
        "or Potential. What stays keeps its prior from the full model."
    )
    if "scaled_priors" in findings.values:
        notes.append(
            "Bambi's default priors are wide, and meant for estimation. They favour small models "
            "more than those of jc.from_formula do."
        )
    if family.strays:
        notes.append(f"No term has {listed(family.strays)}, so every model does.")
    return Reading(family, faults, cautions, notes)


def _require_same(posterior: Posterior, again: Callable[[Array], Array]) -> None:
    """Refuse a source that no longer describes the density that it came with."""
    ours, theirs = jax.tree.flatten(posterior.target), jax.tree.flatten(again)
    if ours[1:] == theirs[1:] and all(map(np.array_equal, ours[0], theirs[0])):
        return  # with nothing to compile
    noise = np.random.default_rng(0).normal(0, 0.3, (4, len(posterior.start)))
    points = (posterior.start + noise).astype(posterior.start.dtype)
    if not np.allclose(*_both(posterior.target, again, points), 1e-5, 1e-5, equal_nan=True):
        raise ValueError(
            "The model, or a variable that it reads, has changed since this Posterior was built. "
            "Build it again, outside jit."
        )


@compiled
def _both(first: Target, second: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda point: (first(point), second(point)), points)
