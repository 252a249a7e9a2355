"""`simulate`: draw data sets from some models, and find every model's evidence for each."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.many.data_sets import masked_or_plain
from jaxcopula._estimators.many.run import OtherData, evidence_many
from jaxcopula._model.posterior import Posterior
from jaxcopula._results.comparison import prior_weights
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.study.study import (
    SimulationStudy,
    calibration_verdict,
    require_threshold,
    side_by_side,
)
from jaxcopula._results.tables import listed
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.checks import EvidenceWarning, warn
from jaxcopula._runtime.escaping import printable
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import is_eager


class _Model(NamedTuple):
    draw: Callable[[Array], Any]  # keys -> stacked data sets
    build: Callable[[Any], Posterior]


@usual_settings()
def simulate(
    key: Array,
    models: Mapping[str, Any],
    count: int,
    *,
    observed: str | Sequence[str] = "y",
    prior: Mapping[str, float] | Sequence[float] | None = None,
    design: Mapping[str, Any] | None = None,
    threshold: float = 10.0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> SimulationStudy:
    """Study Bayes factors by simulation: their calibration, their power, and model recovery.

    For each data set it draws a model, that model's parameters, and then data. Every model's
    evidence for every data set comes from `evidence_many`.

    Args:
        key: A JAX key.
        models: Two or more models by name. Each is a NumPyro model that needs no arguments (bind
            any with `functools.partial`), or a pair of functions: `simulate(key)` returns one data
            set as a pytree of arrays, and `build(data_set)` returns its `Posterior`.
        count: How many data sets to simulate, over all the models.
        observed: The NumPyro site that holds the data, or several.
        prior: The models' prior weights, by name or in order. By default they are equal.
        design: By model, what replaces its own prior for simulating, though not for scoring: a
            dict of fixed values or NumPyro distributions by site, or a function from a key to a
            data set. Calibration is then not tested.
        threshold: The Bayes factor at which evidence counts as conclusive.
        checkpoint: A folder in which to keep finished results. The same call carries on from there.
        progress: Whether to show progress on standard error.
        **options: For `evidence_many`, such as `target_error`.

    Raises:
        ValueError: A model cannot be simulated, has an improper prior, or lacks a named site.

    Warns:
        EvidenceWarning: Some results are flagged, or the probabilities are not calibrated.
    """
    require_key(key, "simulate")
    if not is_eager(key):
        raise TypeError("simulate works on the host. Call it outside jit and vmap.")
    count, threshold = require_count("count", count), require_threshold(threshold)
    named = _read_models(models, observed, design or {})
    weights = prior_weights(prior, list(named))
    choosing, drawing, scoring = jax.random.split(key, 3)

    def draw() -> tuple[np.ndarray, Any]:
        lots = np.asarray(jax.random.uniform(choosing, (count,)))
        true_model = np.searchsorted(np.cumsum(weights)[:-1], lots, side="right")
        return true_model, _draw(named, true_model, jax.random.split(drawing, count))

    def score(data: Any) -> Evidence:
        batches = []
        for index, (name, model) in enumerate(named.items()):
            label = f"Model {index + 1} of {len(named)}: {printable(name)}"
            folder = None if checkpoint is None else Path(checkpoint) / f"model-{index}"
            with _about(name), show_progress(label, None, hide=not progress):
                own: dict[str, Any] = options | {"checkpoint": folder, "progress": progress}
                own_key = jax.random.fold_in(scoring, index)
                batches.append(evidence_many(own_key, model.build, data, **own))
        return jax.device_get(side_by_side(batches))

    true_model, data = draw()
    try:
        results = score(data)
    except OtherData as refusal:
        # The checkpoint may be of data that were drawn in float32, where a key gives others.
        try:
            with jax.enable_x64(False):
                true_model, data = draw()
        except Exception:
            raise refusal from None
        results = score(data)
    study = SimulationStudy(tuple(named), weights, true_model, data, results, threshold, not design)
    if study.calibrated is False:
        warn(f"simulate: {calibration_verdict(study)}")
    return study


def _read_models(models: Any, observed: Any, design: Any) -> dict[str, _Model]:
    if not isinstance(models, Mapping) or len(set(map(str, models))) < max(len(models), 2):
        raise TypeError(
            'models must be a dict of two or more, with different names: {"null": m0, "full": m1}.'
        )
    if not isinstance(design, Mapping) or not design.keys() <= models.keys():
        raise ValueError(
            f"design must be a dict by model, whose names are {listed(list(map(str, models)))}: "
            'for example, {"full": {"effect": 0.5}}.'
        )
    sites = list(observed) if isinstance(observed, list | tuple) else [observed]
    if not sites or not all(isinstance(site, str) for site in sites):
        raise TypeError('observed must name a site or several, such as "y" or ["x", "y"].')
    return {str(x): _read_model(str(x), y, sites, design.get(x, {})) for x, y in models.items()}


def _read_model(name: str, model: Any, observed: list[str], design: Any) -> _Model:
    if not (callable(design) or isinstance(design, Mapping)):
        raise TypeError(
            f'The design of {name!r} must be a dict by site, such as {{"effect": 0.5}}, or a '
            "function from a key to a data set."
        )
    if callable(model):
        import_extra("numpyro", "numpyro", "Simulating from a NumPyro model")
        from jaxcopula._model.adapters.numpyro.simulation import draw_data, given_data

        _require_no_arguments(name, model)
        draw = functools.partial(draw_data, model, observed, design)
        build = functools.partial(given_data, model)
    elif isinstance(model, tuple | list) and len(model) == 2 and all(map(callable, model)):
        if design and not callable(design):
            raise TypeError(
                f"{name!r} is a pair of functions and has no sites, so its design must be a "
                "function from a key to a data set."
            )
        draw, build = functools.partial(_one_by_one, model[0]), model[1]
    else:
        raise TypeError(
            f"The model {name!r} must be a NumPyro model function, or a pair of functions "
            f"(simulate, build), not {type(model).__name__}."
        )
    return _Model(functools.partial(_one_by_one, design) if callable(design) else draw, build)


def _require_no_arguments(name: str, model: Callable[..., Any]) -> None:
    try:
        inspect.signature(model, follow_wrapped=False).bind()
    except TypeError as error:
        raise TypeError(
            f"The model {name!r} cannot be called: {error}. Bind its arguments with "
            "functools.partial, with None for the observations."
        ) from None
    except ValueError:  # it has no signature to check
        pass


def _one_by_one(simulator: Callable[[Array], Any], keys: Array) -> Any:
    """Under `vmap`, a simulator that used NumPy's generator would repeat one draw."""
    members = [jax.tree.map(masked_or_plain, simulator(key)) for key in keys]
    _require_alike({f"its data set {index}": x for index, x in enumerate(members)}, 0)
    return jax.tree.map(lambda *leaves: _arrays(leaves).stack(leaves), *members)


def _draw(models: dict[str, _Model], true_model: np.ndarray, keys: Array) -> Any:
    parts, places = {}, []
    for index, (name, model) in enumerate(models.items()):
        rows = np.flatnonzero(true_model == index)
        with _about(name):  # one that was never drawn is run once, so that it is checked
            found = model.draw(keys[rows] if len(rows) else keys[:1])
        parts[repr(name)] = jax.tree.map(lambda leaf, rows=rows: leaf[: len(rows)], found)
        places.append(rows)
    _require_alike(parts, 1)
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *leaves: _arrays(leaves).concatenate(leaves)[order], *parts.values())


def _arrays(leaves: Sequence[np.ndarray]) -> ModuleType:
    """NumPy's own functions would drop a mask."""
    return np.ma if any(map(np.ma.isMaskedArray, leaves)) else np


def _require_alike(data: dict[str, Any], num_axes: int) -> None:
    def kind(leaf: np.ndarray) -> str:
        return f"{'real' if leaf.dtype.kind == 'f' else 'whole'}{list(leaf.shape[num_axes:])}"

    (first, expected), *others = ((x, jax.tree.map(kind, y)) for x, y in data.items())
    if not jax.tree.leaves(expected):
        raise ValueError("The simulator returned no arrays. It must return one data set.")
    for name, found in others:
        if found != expected:
            raise ValueError(
                f"All data sets must be of one shape and kind, but {first} gives {expected} and "
                f"{name} gives {found}. A density of real numbers cannot be compared with the "
                "probability of whole ones."
            )


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    """Say which model an error or a warning concerns."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EvidenceWarning)
            yield
    except Exception as error:
        error.add_note(f"This concerns the model {name!r} of jc.simulate.")
        raise
    for found in caught:
        if issubclass(found.category, EvidenceWarning):
            warn(f"simulate, for the model {name!r}: {found.message}")
        else:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
