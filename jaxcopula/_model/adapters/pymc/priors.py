"""Whether the priors of a PyMC model integrate to 1."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt

from jaxcopula._model.adapters.priors.cuts import Dialect, Normaliser
from jaxcopula._model.adapters.priors.families import are_swept, family
from jaxcopula._model.adapters.priors.verdict import (
    PARENT_OFFSET,
    judge_priors,
)
from jaxcopula._model.adapters.pymc.constants import missing_constant
from jaxcopula._model.adapters.pymc.measuring import has_own_transform, measurable, on_host, parts
from jaxcopula._model.adapters.pymc.potentials import read_potentials

_FLAT = (
    "it is flat. Give it a proper prior; one that a Potential holds can be the logp of a "
    "pm.CustomDist, if that includes its normalising constant."
)
_IMPROPER = {
    "Flat": _FLAT,
    "HalfFlat": _FLAT,
    "ICAR": "PyMC's ICAR lacks its constant, which depends on sigma. Write the field that sums to "
    'zero as sigma * (vectors / np.sqrt(values)) @ pm.Normal("z", shape=len(values)), from the '
    "positive eigenvalues of np.diag(W.sum(1)) - W and their eigenvectors, or use pm.CAR.",
}


def require_integrable(model: Any) -> None:
    for variable in model.basic_RVs:
        if family(variable.owner.op) == "MinibatchRandomVariable":
            raise ValueError(
                f"The variable {variable.name!r} is a minibatch, so the model's density is random "
                "and has no marginal likelihood. Observe all the data, without total_size."
            )
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"The variable {variable.name!r} is discrete, and only continuous variables can be "
                "integrated. Sum it out, for example with pm.Mixture or pymc_extras.marginalize."
            )


def check_priors(
    model: Any, start: dict[str, Any], allow_improper: bool, dialect: Dialect
) -> Normaliser:
    """`start` holds the initial free values, by the names of the value variables."""
    improper, doubtful, parents = {}, {}, functools.cache(lambda: _values_near(model, start))
    for variable in model.basic_RVs:
        pieces = parts(model, variable)
        families = [family(x.owner.op) for x in pieces]
        if any(missing_constant(x) is not None for x in pieces if x is not variable):
            improper[variable.name] = (
                "it is built on a distribution whose constant this PyMC gets wrong. Make that a "
                "variable of its own, or write it as an MvNormal."
            )
        elif variable in model.observed_RVs:
            continue
        elif known := [_IMPROPER[x] for x in families if x in _IMPROPER]:
            improper[variable.name] = known[0]
        elif has_own_transform(model, variable) or not are_swept(x.owner.op for x in pieces):
            prior = measurable(model, variable, parents())
            # PyMC derives the density of a CustomDist that is given as a graph of others.
            written = [x for x in pieces if not getattr(x.owner.op, "inline_logprob", False)]
            if any(family(x.owner.op) is None for x in written):
                prior = prior._replace(own_dimension=start[model.rvs_to_values[variable].name].size)
            doubtful[variable.name] = prior
    factors = (lambda: read_potentials(model, parents())) if model.potentials or doubtful else None
    return judge_priors(doubtful, improper, allow_improper, dialect, factors)


def _values_near(model: Any, start: dict[str, Any]) -> dict[Any, Any]:
    """Every variable's value, as a constant, just off the initial point."""
    function = on_host(model.value_vars, model.replace_rvs_by_values(model.basic_RVs))
    values = function(
        *(np.asarray(start[x.name] + PARENT_OFFSET, x.dtype) for x in model.value_vars)
    )
    return {
        x: pt.constant(np.asarray(value, x.dtype))
        for x, value in zip(model.basic_RVs, values, strict=True)
    }
