"""The paper's Tables 1 to 3: eighteen skew t densities, whose log evidence is 0."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcopula as jc
from jaxcopula.studies import skewt
from jaxcopula.studies._tables.methods import NUM_DRAWS, paper_methods
from jaxcopula.studies._tables.study import Cell, Study

_DIMENSIONS = (2, 5, 10)


def without_draws(key: Array, skewness: Array, dof: Array) -> jc.Posterior:
    return jc.from_logdensity(skewt.log_density, jnp.zeros_like(skewness), args=(skewness, dof))


def with_draws(key: Array, skewness: Array, dof: Array, count: int = NUM_DRAWS) -> jc.Posterior:
    draws = skewt.sample(key, count, skewness, dof)
    return jc.from_draws(skewt.log_density, draws, args=(skewness, dof))


def cell(dimension: int, dof: float, skewness: float) -> Cell:
    """Only the first coordinate is skewed."""
    args = jnp.asarray(skewness * np.eye(dimension)[0]), jnp.asarray(np.float64(dof))
    return Cell(f"skewt_k{dimension}", f"{dof:g}", f"{skewness:g}", args)


STUDY = Study(
    titles={
        f"skewt_k{dimension}": f"Table {number}: skew t in {dimension} dimensions, by skewness"
        for number, dimension in enumerate(_DIMENSIONS, start=1)
    },
    setting_name="df",
    cells=lambda: [
        cell(dimension, dof, skewness)
        for dimension in _DIMENSIONS
        for dof in (3, 10)
        for skewness in (0, 0.5, 0.99)
    ],
    methods=paper_methods(without_draws, with_draws),
    notes=(
        "The true log evidence is 0. Each replicate has 10,000 independent draws.",
        "Erratum: in Table 2, L2 at 10 df and no skewness is printed as -0.31 and is +0.31.",
        "Erratum: the CL2 printed in Tables 2 and 3 is CL2-cov, not the paper's formula.",
    ),
)
