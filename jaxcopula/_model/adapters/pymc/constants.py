"""Normalising constants that PyMC's own densities get wrong.

The installed PyMC is asked for one density that is known in closed form, so that nothing is
corrected twice once PyMC mends it.
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from scipy import stats

from jaxcopula._model.adapters.priors.families import family


def missing_constant(variable: Any) -> Any:
    """What PyMC's log density of each copy of `variable` lacks, or None if it lacks nothing."""
    op, name = variable.owner.op, family(variable.owner.op)
    if name == "CAR" and not _normalises_car():
        adjacency = op.dist_params(variable.owner)[1]
        if isinstance(adjacency.type, pytensor.sparse.SparseTensorType):
            adjacency = pytensor.sparse.dense_from_sparse(adjacency)
        return pt.log(adjacency.sum(axis=-1) / (2 * np.pi)).sum() / 2
    if name in ("LKJCorr", "LKJCholeskyCov") and not _normalises_lkj():
        size, eta = map(get_underlying_scalar_constant_value, op.dist_params(variable.owner)[:2])
        return -2 * multivariate._lkj_normalizing_constant(float(eta), int(size))
    return None


@functools.cache
def _normalises_car() -> bool:
    """Two neighbours with no dependence and unit precision are standard normal."""
    pair = pm.CAR.dist(np.zeros(2), 1 - np.eye(2), 0.0, 1.0)
    found = pm.logp(pair, np.zeros(2)).eval(mode="FAST_COMPILE")
    return bool(np.allclose(found, 2 * stats.norm.logpdf(0)))


@functools.cache
def _normalises_lkj() -> bool:
    """For one correlation and eta = 2 the constant is 3/4. PyMC 5.28 gives 4/3."""
    constant = getattr(multivariate, "_lkj_normalizing_constant", None)
    return constant is None or pt.as_tensor(constant(2.0, 2)).eval(mode="FAST_COMPILE") < 0
