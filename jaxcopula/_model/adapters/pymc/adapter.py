"""A `Posterior` from a PyMC model and its draws."""

import functools
from typing import Any

import numpy as np

from jaxcopula._model.adapters.draws import arviz_group, check_divergences, select_chains
from jaxcopula._model.adapters.missing import check_nans
from jaxcopula._model.adapters.priors.cuts import Dialect
from jaxcopula._model.adapters.sites import flatten_draws
from jaxcopula._model.build import build_posterior
from jaxcopula._model.observations import summarise
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.settings import usual_settings

_PYMC = Dialect(
    'pm.Potential("normaliser", pm.math.constant({}))',
    "Use pm.Truncated, or add minus the log of the mass that is left, which is log K! for K "
    "exchangeable entries in order: {}.",
)


@usual_settings()
def from_pymc(
    model: Any, idata: Any = None, *, allow_improper: bool = False, batch_size: int | None = None
) -> Posterior:
    """Describe the posterior of a PyMC model, with its constants and Jacobians.

    Positions are dicts of the free variables. If an Op has no JAX form, PyMC's own compiled
    density runs on the host, with the limits of `from_callable`.

    Args:
        model: The `pm.Model`, holding the data that it held when it was sampled.
        idata: What `pm.sample` returned, or a dict of draws. Without it, `evidence` makes draws of
            its own, and `laplace` and `copula_laplace` start at the model's initial point.
        allow_improper: As in `from_numpyro`.
        batch_size: As in `from_draws`.

    Raises:
        ValueError: The model has no marginal likelihood, or the draws do not fit it. The message
            names the variable.
    """
    return read_pymc(model, idata, allow_improper, batch_size, _PYMC)


def read_pymc(
    model: Any, idata: Any, allow_improper: bool, batch_size: int | None, dialect: Dialect
) -> Posterior:
    pymc = import_extra("pymc", "pymc", "from_pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(
            f"The pm.Model comes first, not a {type(model).__name__}: jc.from_pymc(model, idata)."
        )
    samples = idata if isinstance(idata, dict) else arviz_group(idata, "posterior")
    if samples is None and idata is not None:
        raise TypeError(
            "idata must be ArviZ data with a posterior group, as pm.sample returns, or a dict of "
            f"draws, not this {type(idata).__name__}."
        )
    if batch_size is not None:
        require_count("batch_size", batch_size)
    from jaxcopula._model.adapters.pymc import model as pymc_model
    from jaxcopula._model.adapters.pymc.dims import without_dims
    from jaxcopula._model.adapters.pymc.priors import check_priors, require_integrable

    model = without_dims(model)
    require_integrable(model)
    model = pymc_model.with_bounded_angles(model)
    # A CustomDist starts at 0 by default, even if its transform cannot reach that.
    initial = model.initial_point(random_seed=0)
    initial = {name: np.where(np.isfinite(x), x, 0) for name, x in initial.items()}
    start = {x.name: initial[model.rvs_to_values[x].name] for x in model.free_RVs}
    log_constant, findings, spare, _ = check_priors(model, initial, allow_improper, dialect)
    data, outline = summarise(pymc_model.observations(model), spare)
    findings |= outline
    target, coordinates, shapes = pymc_model.trace_pymc(model, start, log_constant, batch_size)
    findings |= check_nans(target, functools.partial(pymc_model.log_densities, model))
    prior = pymc_model.prior_of(model, len(coordinates.names), "improper_prior" in findings.values)
    source = pymc_model.source_of(model, log_constant, coordinates.layout)
    build = functools.partial(
        build_posterior, target, coordinates, data_fingerprint=data, prior=prior, source=source
    )
    if samples is None or not start:
        return build(start=coordinates.layout.join(start), findings=findings)

    values = select_chains(samples, shapes, "Pass the model that was sampled, with the same data.")
    draws, saturation = flatten_draws(coordinates, values, {})
    statistics = arviz_group(idata, "sample_stats") or {}
    findings |= saturation | check_divergences(statistics.get("diverging"))
    return build(draws=draws, findings=findings)
