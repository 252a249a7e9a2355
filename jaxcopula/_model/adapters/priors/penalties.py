"""Smooth factors that read no data, and so reshape the prior and change its mass."""

from collections.abc import Collection

import numpy as np

from jaxcopula._model.adapters.priors.cuts import Dialect, is_made_up_by, subsets
from jaxcopula._model.adapters.priors.factors import Factors
from jaxcopula._model.restriction.counting import batch_size, count_draws
from jaxcopula._runtime.staging import is_concrete

_GOAL, _MAX_ERROR, _MAX_BATCHES = 0.005, 0.05, 16


def unknown_masses(model: Factors, settled: Collection[str], dialect: Dialect) -> dict[str, str]:
    """Say why each penalty leaves the prior's mass in doubt, unless a constant makes it 1.

    `settled` are the sites and factors whose mass is another's concern, such as cuts.
    """
    others = model.ancestors(settled)
    penalties = [x for x, f in model.varying.items() if not f.is_stepwise and _is_penalty(model, x)]
    likelihood = (model.parents.keys() - model.sizes.keys()) | (model.varying.keys() - {*penalties})
    names = [x for x in penalties if others.isdisjoint(model.ancestors([x]))]
    # With nothing else that could be the likelihood, these are.
    if not names or not likelihood - set(settled) or model.observations_move:
        return {}
    needed = model.ancestors(names)
    remedy = "write it with the library's own distributions"
    if batches := model.sampler(names, needed, batch_size(sum(model.sizes[x] for x in needed))):
        (mass,) = count_draws(lambda number: [batches(number).sum(axis=1)], _GOAL, _MAX_BATCHES)
        if mass.error < _MAX_ERROR:
            totals = (sum(model.constants[x] for x in some) for some in subsets(model.constants))
            if any(is_made_up_by(mass, total) for total in totals):
                return {}
            remedy = f"add {dialect.add_constant.format(f'{-mass.log:.3f}')}"
    reason = (
        "it reads no data, so it seems to reshape the prior without keeping its mass at 1. If it "
        f"is part of the prior, {remedy}. If it is likelihood, make it an observed site."
    )
    return {names[0]: reason}


def _is_penalty(model: Factors, name: str) -> bool:
    factor = model.varying[name]
    if not is_concrete(factor.numbers):
        return False
    size = max(model.sizes[site] for site in factor.sites)
    tables = [x for x in map(np.asarray, factor.numbers) if len(np.unique(x)) > 1]
    if size > 2:
        return _describe_a_field(tables, size)
    # Censored rows and truncation read an observed site's parameters, and perhaps only a count.
    observed = [model.parents[x] for x in model.parents.keys() - model.sizes.keys()]
    return not tables and not any(parents and parents <= factor.sites for parents in observed)


def _describe_a_field(tables: list[np.ndarray], size: int) -> bool:
    """Whether all are precision matrices, matrices of differences, or lists of neighbours."""

    def is_matrix(x: np.ndarray) -> bool:
        if x.ndim != 2 or size not in x.shape:
            return False
        return not x.sum(axis=1).any() or (x.shape[0] == x.shape[1] and np.allclose(x, x.T))

    ends = [x for x in tables if not is_matrix(x)]
    are_paired = len(ends) != 1 or 2 in ends[0].shape[1:]
    return are_paired and all(x.dtype.kind in "iu" and 0 <= x.min() <= x.max() < size for x in ends)
