"""A Stan fit's draws of the parameters, on the unconstrained scale."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._model.adapters.draws import arviz_group, select_chains

SAME_MODEL = "Pass the program and the data that were sampled."
_ROUNDING = 1e-4  # of a sum of numbers that were printed to six figures


class Draws(NamedTuple):
    values: Mapping[str, Any]
    log_densities: Any = None
    diverging: Any = None


def read_fit(fit: Any) -> Draws:
    if hasattr(fit, "stan_variables") and hasattr(fit, "chains"):  # CmdStanPy's, from MCMC
        values = {
            name: array.reshape(fit.chains, -1, *array.shape[1:])
            for name, array in fit.stan_variables().items()
        }
        count = fit.draws().shape[0]  # only the sampler's statistics include any saved warm-up
        statistics = {name: array[-count:].T for name, array in fit.method_variables().items()}
        return Draws(values, statistics.get("lp__"), statistics.get("divergent__"))
    if hasattr(fit, "sampler_stats") and hasattr(fit, "variables"):  # stanli's
        # It does not say whether it holds warm-up, but the step size changes only then.
        steps, lp, diverging = (
            fit[name].reshape(fit.n_chains, -1) for name in ("stepsize__", "lp__", "divergent__")
        )
        first = 1 + np.flatnonzero((steps != steps[:, -1:]).any(axis=0)).max(initial=-1)
        values = {name: fit.draws(name)[:, first:] for name in fit.variables}
        return Draws(values, lp[:, first:], diverging[:, first:])
    if (posterior := arviz_group(fit, "posterior")) is not None:
        statistics = arviz_group(fit, "sample_stats") or {}
        diverging = statistics.get("diverging", statistics.get("divergent"))
        return Draws(posterior, statistics.get("lp"), diverging)
    if isinstance(fit, Mapping):
        return Draws(fit, fit.get("lp__"), fit.get("divergent__"))
    raise TypeError(
        "fit must be what the sample method of CmdStanPy or stanli returned, ArviZ data, or a dict "
        f"of draws, not this {type(fit).__name__}."
    )


def declared_shapes(names: list[str]) -> dict[str, tuple[int, ...]]:
    """From names such as `m.2.3`, of which the last for each parameter has its largest indices."""
    if odd := [
        name for name in names if not all(x.isdecimal() for x in name.split(".")[1:]) or ":" in name
    ]:
        raise ValueError(f"{odd[0]!r} is part of a tuple or a complex number. Declare it apart.")
    return {name.split(".")[0]: tuple(map(int, name.split(".")[1:])) for name in names}


def by_name(model: Any, row: np.ndarray) -> dict[str, np.ndarray]:
    """A row of constrained values as arrays. Within a container, the first index moves fastest."""
    shapes = declared_shapes([x for x in model.param_names() if x])
    pieces = np.split(row, np.cumsum([np.prod(x, dtype=int) for x in shapes.values()]))
    return {x: y.reshape(shapes[x], order="F") for x, y in zip(shapes, pieces, strict=False)}


def flattened(model: Any, values: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.hstack([np.ravel(values[x], "F") for x in declared_shapes(model.param_names())])


def unconstrained(model: Any, values: Mapping[str, Any]) -> np.ndarray:
    """(chain, draw, dimension), in Stan's own order."""
    shapes = declared_shapes(model.param_names())
    batch = next(iter(select_chains(values, shapes, SAME_MODEL).values())).shape[:2]
    # Not the arrays that were just checked: JAX may hold those in float32.
    arrays = [np.asarray(values[name], float).reshape(-1, *x) for name, x in shapes.items()]
    for attempt in (arrays, map(_unrounded, arrays)):
        # Within a container, the first index moves fastest.
        rows = np.hstack([np.moveaxis(x.T, -1, 0).reshape(len(x), -1) for x in attempt])
        try:
            return np.array([model.param_unconstrain(x.copy()) for x in rows]).reshape(*batch, -1)
        except RuntimeError as error:
            failure = error
    raise ValueError(
        f"A draw breaks the program's constraints ({failure}). {SAME_MODEL} If they are the same, "
        "the draws were rounded: sample with sig_figs=17."
    )


def unit_vectors(model: Any, point: np.ndarray) -> list[np.ndarray]:
    """The coordinates of each, which a trip to the constrained scale and back rescales alike."""
    if not hasattr(model, "param_constrain"):
        return []
    point = point + np.random.default_rng(0).uniform(-0.1, 0.1, len(point))
    try:
        back = model.param_unconstrain(model.param_constrain(point.copy()))
    except RuntimeError:
        return []
    lengths = point / back
    changed = lengths[abs(lengths - 1) > 1e-7]
    groups = {tuple(np.flatnonzero(np.isclose(lengths, x, 1e-10, 0))) for x in changed}
    return [np.array(x) for x in sorted(groups) if abs(np.sum(back[list(x)] ** 2) - 1) < 1e-9]


def _unrounded(draws: np.ndarray) -> np.ndarray:
    """Restore a sum of 1 or 0, or a length of 1, that rounding has spoilt."""
    if draws.ndim < 2:
        return draws
    for total in (draws.sum(-1, keepdims=True), np.linalg.norm(draws, axis=-1, keepdims=True)):
        if np.allclose(total, 1, rtol=0, atol=_ROUNDING):
            return draws / total
    means = draws.mean(-1, keepdims=True)
    return draws - means if np.all(np.abs(means) < _ROUNDING * np.abs(draws).max()) else draws
