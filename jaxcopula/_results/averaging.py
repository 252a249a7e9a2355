"""Mixing the draws of several models in proportion to their probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcopula._model.adapters.draws import arviz_group
from jaxcopula._model.coordinates import as_positions, leaf_names
from jaxcopula._model.posterior import Posterior
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.tables import listed
from jaxcopula._runtime.arguments import require_count

Columns = dict[str, np.ndarray]  # each parameter's draws, along a first axis


def own_draws(result: Evidence) -> Any:
    """Return what a result knows of its model's draws, which for no parameters is an empty dict."""
    # A plain number names no parameters either, but its model may have some. It is never rounded.
    is_point = not result.parameter_names and "rounding_error" in result.diagnostics
    if "num_passes" in result.diagnostics and not is_point:  # evidence_many keeps no axis of runs
        return jax.tree.map(lambda leaf: leaf[None], result.draws)
    return {} if is_point else result.draws


def mix_draws(
    probabilities: Mapping[str, float],
    own: Sequence[Any],
    given: Mapping[str, Any] | None,
    fill: Any,
    num_draws: int,
    batch_ndims: int,
) -> Columns:
    """Take each model's share of the rows, to within one, evenly from its draws."""
    require_count("num_draws", num_draws)
    if batch_ndims not in (1, 2):
        raise ValueError(
            "batch_ndims must be 1 for (draw, ...) arrays, or 2 for (chain, draw, ...)."
        )
    if not isinstance(given, Mapping | None):
        raise TypeError('draws must be a dict by model, such as {"full": posterior}.')
    given = {str(name): source for name, source in (given or {}).items()}
    if unknown := [name for name in given if name not in probabilities]:
        raise KeyError(
            f"There is no model {unknown[0]!r}; the models are {listed(list(probabilities))}."
        )
    edges = np.rint(num_draws * np.cumsum([0, *probabilities.values()])).astype(int)
    counts, models = dict(zip(probabilities, np.diff(edges), strict=True)), {}
    for (name, count), made in zip(counts.items(), own, strict=True):
        if (columns := _read(name, given.get(name), made, batch_ndims, count)) is not None:
            models[name] = columns
    if lacking := [name for name, count in counts.items() if count and name not in models]:
        raise ValueError(
            f"There are no draws of {listed(lacking)}. Pass the Posterior that holds them, or the "
            f"draws themselves: average({{{lacking[0]!r}: posterior}}). For a model with no "
            "parameters, pass an empty dict."
        )
    # Shuffled, so that any stretch of the rows is a sample of the mixture.
    order, averaged = np.random.default_rng(0).permutation(num_draws), {}
    for parameter, shape in _shapes(models).items():
        parts = [
            columns[parameter]
            if parameter in columns
            else _filled(fill, name, parameter, (counts[name], *shape))
            for name, columns in models.items()
        ]
        averaged[parameter] = np.concatenate(parts)[order]
    return averaged


def _read(name: str, source: Any, made: Any, batch_ndims: int, count: int) -> Columns | None:
    """Return `count` of a model's draws, or None if it has none."""
    # `evidence` keeps draws only if the Posterior had none, or if they lacked part of it.
    if made is not None and isinstance(source, Posterior | None):
        source, batch_ndims = made, 2
    elif isinstance(source, Posterior):
        if source.draws is None:
            return None if source.coordinates.names else {}
        source, batch_ndims = as_positions(source.coordinates, source.draws), 2
    elif isinstance(source, Evidence):
        source, batch_ndims = own_draws(source), 2
    elif hasattr(source, "get_samples"):
        source, batch_ndims = source.get_samples(), 1
    elif (group := arviz_group(source, "posterior")) is not None:
        source, batch_ndims = group, 2
    if source is None:
        return None
    source = jax.tree.map(np.asarray, source, is_leaf=lambda node: isinstance(node, list))
    columns = dict(zip(leaf_names(source), jax.tree.leaves(source), strict=True))
    sizes = {x.shape[:batch_ndims] for x in columns.values()}
    is_numbers = all(x.dtype.kind in "biuf" and x.ndim >= batch_ndims for x in columns.values())
    if len(sizes) > 1 or not is_numbers or any(0 in size for size in sizes):
        raise ValueError(
            f"The draws of {name!r} must be arrays of numbers with the same leading sizes, but "
            f"their shapes are { ({x: y.shape for x, y in columns.items()}) }."
        )
    columns = {x: y.reshape(-1, *y.shape[batch_ndims:]) for x, y in columns.items()}
    places = (np.arange(count) + 0.5) / max(count, 1)
    return {x: y[(places * len(y)).astype(int)] for x, y in columns.items()}


def _shapes(models: Mapping[str, Columns]) -> dict[str, tuple[int, ...]]:
    first: dict[str, tuple[str, tuple[int, ...]]] = {}
    for name, columns in models.items():
        for parameter, values in columns.items():
            other, shape = first.setdefault(parameter, (name, values.shape[1:]))
            if shape != values.shape[1:]:
                raise ValueError(
                    f"The parameter {parameter!r} has the shape {shape} in {other!r}, but "
                    f"{values.shape[1:]} in {name!r}. Pass draws in which its entries have names "
                    "of their own; or, for arrays with an axis of chains, pass batch_ndims=2."
                )
    return {parameter: shape for parameter, (_, shape) in first.items()}


def _filled(fill: Any, name: str, parameter: str, shape: tuple[int, ...]) -> np.ndarray:
    value = fill.get(parameter) if isinstance(fill, Mapping) else fill
    if value is None:
        raise ValueError(
            f"The model {name!r} has no parameter {parameter!r}. Say what it stands for there: "
            f"fill=0 for an absent effect, fill={{{parameter!r}: value}} for each parameter on "
            "its own, or fill=np.nan to mark it as missing."
        )
    try:
        return np.broadcast_to(np.broadcast_to(np.asarray(value, float), shape[1:]), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The fill of {parameter!r} must be a number or an array of shape {shape[1:]}, not "
            f"{value!r}."
        ) from None
