"""A `Posterior` from a pinned TensorFlow Probability joint distribution and its draws."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcopula._model.adapters.draws import arviz_group, select_chains
from jaxcopula._model.adapters.sites import Sites, flatten_draws
from jaxcopula._model.build import build_posterior
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import is_concrete

_TOO_SHORT_FOR_A_CHAIN = 32
_MAX_ENTRIES_READ = 64


@usual_settings()
def from_tfp(
    pinned_model: Any,
    draws: Any = None,
    *,
    chain_axis: int | None = None,
    allow_improper: bool = False,
    batch_size: int | None = None,
) -> Posterior:
    """Describe the posterior of a TFP model on the JAX substrate, with its Jacobians.

    Positions are dicts of the unpinned variables, by name.

    Args:
        pinned_model: `joint_distribution.experimental_pin(y=observed)`.
        draws: Constrained draws of the unpinned variables: a dict, a named tuple, or a list in
            the model's order. Without them, `evidence` makes draws of its own.
        chain_axis: For draws with two leading axes, the one that runs over chains: 1 for TFP's own
            samplers, 0 for most others. By default the draws' serial correlation tells.
        allow_improper: As in `from_numpyro`.
        batch_size: As in `from_draws`.
    """
    import_extra("tensorflow_probability.substrates.jax", "tfp", "from_tfp")
    if not hasattr(pinned_model, "pins") or ".substrates.jax." not in type(pinned_model).__module__:
        raise TypeError(
            "from_tfp needs a pinned joint distribution of tensorflow_probability.substrates.jax, "
            f"not this {type(pinned_model).__name__}. Pass model.experimental_pin(y=observed)."
        )
    if chain_axis not in (None, 0, 1):
        raise ValueError(f"chain_axis must be 0, 1 or None, not {chain_axis!r}.")
    from jaxcopula._model.adapters.tfp.model import prior_of, trace_tfp

    shapes, target, coordinates, data, findings = trace_tfp(
        pinned_model, allow_improper, batch_size
    )
    prior = prior_of(pinned_model, shapes, "improper_prior" in findings.values)
    build = functools.partial(
        build_posterior, target, coordinates, data_fingerprint=data, prior=prior
    )
    if draws is None or not coordinates.names:
        return build(start=jnp.zeros(len(coordinates.names)), findings=findings)

    if (posterior := arviz_group(draws, "posterior")) is not None:
        draws, chain_axis = posterior, 0
    elif chain_axis is None and hasattr(draws, "all_states"):  # straight from sample_chain
        chain_axis = 1
    named = _by_name(draws, list(shapes))
    values = select_chains(named, shapes, "Pass the states that the sampler returned.")
    site = next(iter(shapes))
    if np.ndim(named[site]) - len(shapes[site]) == 2:
        chain_axis = _find_chain_axis(values) if chain_axis is None else chain_axis
        if chain_axis == 1:
            values = {name: chains.swapaxes(0, 1) for name, chains in values.items()}
    flat, saturation = flatten_draws(coordinates, values, {})
    return build(draws=flat, findings=findings | saturation)


def _by_name(draws: Any, names: list[str]) -> Mapping[str, Any]:
    if isinstance(draws, Mapping):
        return draws
    if hasattr(draws, "all_states"):  # sample_chain's result, with its trace
        return _by_name(draws.all_states, names)
    if hasattr(draws, "_asdict"):
        return draws._asdict()
    parts = draws if isinstance(draws, tuple | list) else [draws]
    if len(parts) != len(names):
        raise ValueError(
            f"The model has the unpinned variables {names}, but the draws have {len(parts)} parts."
        )
    return dict(zip(names, parts, strict=True))


def _find_chain_axis(values: Sites) -> int:
    """The axis along which neighbours are independent; if both are, the shape decides."""
    first, second = next(iter(values.values())).shape[:2]
    if second <= first:
        return 1
    if first == 1:
        return 0
    if is_concrete(values):
        entries = [
            np.reshape(x, (first, second, -1))[..., :_MAX_ENTRIES_READ] for x in values.values()
        ]
        down, across = _dependence(np.concatenate(entries, axis=-1))
        if max(down, across) > max(3 * min(down, across), 25 / (first * second)):
            return int(down > across)
    elif first > _TOO_SHORT_FOR_A_CHAIN:
        raise ValueError(
            f"Draws of the shape ({first}, {second}, ...) could have their chains along either "
            "axis. Pass chain_axis=1 if they are from TFP's samplers, or 0 if chains come first."
        )
    return int(first > _TOO_SHORT_FOR_A_CHAIN)


def _dependence(draws: np.ndarray) -> tuple[float, float]:
    """The mean squared correlation of neighbours along each axis, in side and in distance."""
    offsets = draws - np.median(draws, axis=(0, 1))
    distances = np.abs(offsets) - np.median(np.abs(offsets), axis=(0, 1))
    signs = np.sign(np.concatenate([offsets, distances], axis=-1))
    down, across = signs[1:] * signs[:-1], signs[:, 1:] * signs[:, :-1]
    return np.mean(down.mean(axis=(0, 1)) ** 2), np.mean(across.mean(axis=(0, 1)) ** 2)
