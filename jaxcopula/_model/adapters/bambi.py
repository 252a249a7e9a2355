"""A `Posterior` from a Bambi model, whose fit does not hold the draws of its PyMC model."""

import dataclasses
from typing import Any

import numpy as np

from jaxcopula._model.adapters.draws import arviz_group, check_divergences
from jaxcopula._model.adapters.priors.cuts import Dialect
from jaxcopula._model.adapters.pymc.adapter import read_pymc
from jaxcopula._model.adapters.sites import caution_scaled
from jaxcopula._model.posterior import Posterior, Source
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.settings import usual_settings

_SAME_MODEL = "Pass what this model's own fit returned."
# Bambi orders the thresholds of an ordinal model by default, which cuts their prior.
_BAMBI = Dialect(
    'potentials=[("<any term>", lambda _: pm.math.constant({}))] in bmb.Model',
    "Give it a bmb.Prior that can be drawn from, or one without a transform.",
    measures_transforms=True,
)


@usual_settings()
def from_bambi(
    model: Any, idata: Any = None, *, allow_improper: bool = False, batch_size: int | None = None
) -> Posterior:
    """Describe the posterior of a Bambi model, as `from_pymc` does that of the model behind it.

    Positions are those of that PyMC model: the intercept is the one for centred predictors, which
    has the prior, and a group effect is a standardised `_offset`.

    Args:
        model: The `bmb.Model`. It is built if it has not been.
        idata: What `model.fit` returned. Without it, `evidence` makes draws of its own.
        allow_improper: As in `from_numpyro`.
        batch_size: As in `from_draws`.

    Raises:
        ValueError: The model has no marginal likelihood, or the draws do not fit it.
    """
    bambi = import_extra("bambi", "bambi", "from_bambi")
    if not isinstance(model, bambi.Model):
        raise TypeError(
            f"The bmb.Model comes first, not a {type(model).__name__}: jc.from_bambi(model, idata)."
        )
    if not model.built:
        model.build()
    findings, draws = _note_scaled_priors(model) | _caution_weights(model), None
    if idata is not None:
        if arviz_group(idata, "posterior") is None or "posterior" not in idata:
            raise TypeError(f"idata must be what model.fit returned, not a {type(idata).__name__}.")
        draws = _sampled_draws(model, idata["posterior"])
        findings |= check_divergences((arviz_group(idata, "sample_stats") or {}).get("diverging"))
    posterior = read_pymc(model.backend.model, draws, allow_improper, batch_size, _BAMBI)
    source = _with_terms(posterior.source, model)
    return dataclasses.replace(posterior, findings=posterior.findings | findings, source=source)


def _with_terms(source: Source, model: Any) -> Source:
    """Name the free variable that carries each term of the main parameter's formula."""
    parameter = _parameters(model)[model.family.likelihood.parent]
    free = {variable.name for variable in model.backend.model.free_RVs}
    terms = dict(parameter.common_terms)
    terms |= {f"({name})": term for name, term in parameter.group_specific_terms.items()}
    variables = {
        name: f"{_name(term)}_offset" if f"{_name(term)}_offset" in free else _name(term)
        for name, term in terms.items()
    }
    levels = {name: term.levels or () for name, term in parameter.common_terms.items()}
    return dataclasses.replace(source, terms=variables, levels=levels)


def _sampled_draws(model: Any, posterior: Any) -> dict[str, np.ndarray]:
    """Undo what Bambi does after sampling. It also reorders the axes."""
    inner = model.backend.model
    arrays = {str(name): array for name, array in posterior.data_vars.items()}

    def values(name: str, like: str | None = None) -> np.ndarray:
        if name not in arrays:
            raise ValueError(f"The draws have no values for {name!r}. {_SAME_MODEL}")
        named = inner.named_vars_to_dims.get(like or name) or ()
        dims = [dim for dim in named if dim in arrays[name].dims]
        return arrays[name].transpose("chain", "draw", *dims, ...).to_numpy()

    for name in (variable.name for variable in inner.free_RVs):
        effect = name.removesuffix("_offset")
        if name not in arrays and effect in arrays and effect in inner.named_vars:
            # The effect is the offset times a scale, which may have an alias.
            scales = [x for x in arrays if x in inner.named_vars and _feeds(inner, x, effect)]
            if len(scales) == 1:
                arrays[name] = arrays[effect] / arrays[scales[0]]
    draws = {variable.name: values(variable.name) for variable in inner.free_RVs}

    for parameter in _parameters(model).values() if model.center_predictors else ():
        term = getattr(parameter, "intercept_term", None)
        common = getattr(parameter, "common_terms", {})
        # Where the shifted intercept is no free variable, the fit holds the centred one as well.
        if term and common and (intercept := _name(term)) in draws:
            batch, levels = draws[intercept].shape[:2], draws[intercept][0, 0].size
            slopes = [values(_name(x)).reshape(*batch, -1, levels) for x in common.values()]
            means = np.column_stack([x.data for x in common.values()]).mean(axis=0)
            shift = np.einsum("p,cdpk->cdk", means, np.concatenate(slopes, 2))
            draws[intercept] = draws[intercept] + shift.reshape(draws[intercept].shape)
    return draws


def _feeds(inner: Any, source: str, effect: str) -> bool:
    """Whether a variable is reached from an effect without passing through another named one."""
    named, pending = set(inner.named_vars.values()), list(inner[effect].owner.inputs)
    while pending:
        variable = pending.pop()
        if variable is inner[source]:
            return True
        if variable not in named and variable.owner is not None:
            pending += variable.owner.inputs
    return False


def _parameters(model: Any) -> dict[str, Any]:
    """Those of the likelihood, each with its terms or its prior. Bambi 0.17 says "components"."""
    return model.parameters if hasattr(model, "parameters") else model.components


def _caution_weights(model: Any) -> Findings:
    term = model.response_term if hasattr(model, "response_term") else model.response_component.term
    if not term.is_weighted or np.all(term.data[:, 1] == 1):
        return Findings()
    return caution_scaled(_name(term), "weights")


def _name(term: Any) -> str:
    return term.alias or term.name


def _note_scaled_priors(model: Any) -> Findings:
    """Bambi scales the terms of the main parameter, and the spread of a normal or t response."""
    if not model.auto_scale:
        return Findings()
    parameters = _parameters(model)
    terms = parameters[model.family.likelihood.parent].terms.values()
    names = [_name(term) for term in terms if getattr(getattr(term, "prior", 0), "auto_scale", 0)]
    for name in {"sigma", "kappa"} & parameters.keys():
        prior: Any = getattr(parameters[name], "prior", None)
        if getattr(prior, "auto_scale", False) and prior.name == "HalfStudentT":
            names.append(name)
    if not names:
        return Findings()
    text = (
        f"Bambi chose the priors of {', '.join(map(repr, names))}, and scaled them from the data. "
        "A Bayes factor depends on them, and they can differ between formulas: set your own, or "
        "try others with jc.sensitivity."
    )
    return Check.literal("scaled_priors", text, Severity.NOTE).fires()
