"""A `Posterior` from a formula and a table."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcopula._model.posterior import Posterior, Source
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.settings import usual_settings

if TYPE_CHECKING:
    import pandas as pd

_FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson")


@usual_settings()
def from_formula(
    formula: str,
    data: "pd.DataFrame | Mapping[str, object]",
    family: str = "gaussian",
    *,
    fixed_scale: float = 0.5,
    random_scale: float = 1.0,
    numeric_scale: float = math.sqrt(2) / 4,
) -> Posterior:
    """Describe a regression or an ANOVA with default priors, for `compare_terms` or `evidence`.

    Text, Boolean and categorical columns are factors, and `C(x)` makes one of numbers. Rows with a
    missing value in any column of the formula are left out. For a normal response the priors are
    those of R's BayesFactor, and everything but their variances is integrated out exactly.

    Args:
        formula: Such as `"y ~ a * b + log(x) + (1|group)"`. Put a name with spaces in backticks.
            A binomial response is `p(successes, trials)`, and an offset is `offset(log(t))`.
        data: A pandas DataFrame, or a dict of columns.
        family: `"gaussian"`, `"bernoulli"`, `"binomial"` or `"poisson"`.
        fixed_scale: The scale of the Cauchy prior on a factor's standardised effects.
        random_scale: That of a random term's effects.
        numeric_scale: That of the standardised slopes of the numeric terms.

    Raises:
        ValueError: The formula cannot be read, or a column is unknown, constant, collinear with
            others or unsuited to its role. The message names it.
    """
    import_extra("formulae", "formula", "from_formula")
    from jaxcopula._model.formula.families import read_model

    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {list(_FAMILIES)}, not {family!r}.")
    scales = {"fixed": fixed_scale, "random": random_scale, "numeric": numeric_scale}
    for kind, scale in scales.items():
        if not (isinstance(scale, numbers.Real) and 0 < scale < math.inf):
            raise ValueError(f"{kind}_scale must be a positive number, not {scale!r}.")
    models, findings, fingerprint = read_model(formula, data, family, scales)
    posterior = models.whole()
    return dataclasses.replace(
        posterior,
        findings=posterior.findings | findings,
        data_fingerprint=jax.device_put(np.uint32(fingerprint)),
        source=Source(terms=models),
    )
