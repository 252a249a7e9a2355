"""The input of every estimator."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, cast

from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.prior import Prior
from jaxcopula._model.screening import require_dense_size
from jaxcopula._model.target import HostTarget, Target
from jaxcopula._runtime.arguments import require_key
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.precision import in_working_dtype, on_device
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import Function, is_eager, pytree_dataclass


@pytree_dataclass
class Posterior:
    """An unnormalised log density, and usually draws from it.

    Build one with `from_draws`, `from_numpyro` or their relatives. It is an immutable pytree,
    and its fields are internal.
    """

    target: Target
    coordinates: Coordinates
    start: Array  # (dimension,): where a search for the mode begins
    draws: Array | None  # (chain, draw, dimension), flat and unconstrained
    findings: Findings  # about the input; every result inherits them
    data_fingerprint: Array  # a uint32 hash of the observations, or 0 if they are unknown
    prior: Prior

    def __repr__(self) -> str:
        shape = getattr(self.draws, "shape", None)
        draws = "no draws" if shape is None else f"{shape[-3]} x {shape[-2]} draws"
        count = len(self.coordinates.names)
        return f"Posterior({count} parameter{'s' * (count != 1)}, {draws})"


def require_posterior(posterior: Posterior, method: str) -> None:
    """Refuse anything but a single `Posterior`."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"{method} needs a Posterior, not {type(posterior).__name__}. Build one with "
            "jc.from_draws, jc.from_numpyro or their relatives; a key, if any, comes first."
        )
    if posterior.start.ndim != 1:
        raise ValueError(f"{method} takes one Posterior: map it over this batch with jax.vmap.")


def takes_posteriors(function: Function) -> Function:
    """Run a public function under the usual settings, with its posteriors in that precision."""

    def adopted(argument: Any) -> Any:
        if isinstance(argument, Mapping) and any(map(_is_posterior, argument.values())):
            return {label: adopted(value) for label, value in argument.items()}
        if isinstance(argument, list | tuple) and any(map(_is_posterior, argument)):
            return list(map(adopted, argument))
        if not _is_posterior(argument):
            return argument
        posterior = on_device(argument)
        if isinstance(posterior.target, HostTarget) and is_eager(posterior):
            posterior.target.require_unchanged()
        start, draws = in_working_dtype((posterior.start, posterior.draws))
        return dataclasses.replace(posterior, start=start, draws=draws)

    @usual_settings()
    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return function(*map(adopted, args), **{name: adopted(x) for name, x in options.items()})

    return cast(Function, call)


def _is_posterior(argument: Any) -> bool:
    return isinstance(argument, Posterior)


def key_first(estimator: Function) -> Function:
    """As `takes_posteriors`, and explain a misplaced key, where Python would blame the rest."""
    estimator = takes_posteriors(estimator)

    @functools.wraps(estimator)
    def checked(*args: Any, **options: Any) -> Any:
        if isinstance(args[0] if args else options.get("key", options.get("posterior")), Posterior):
            raise TypeError(
                f"The key comes first: jc.{estimator.__name__}(key, posterior), with a key such "
                "as jax.random.key(0)."
            )
        return estimator(*args, **options)

    return cast(Function, checked)


def require_draws(key: Array, posterior: Posterior, method: str, *, dense: bool = True) -> Array:
    """Check the arguments of an estimator that works from draws, and return the draws."""
    require_posterior(posterior, method)
    require_key(key, method)
    if posterior.draws is None:
        for message in posterior.findings.only("rounded_draws", "sampler_rounding").messages(()):
            raise ValueError(f"{method} needs posterior draws; jc.evidence does not. {message}")
        raise ValueError(
            f"{method} needs posterior draws, and this Posterior has none. Build it with "
            "jc.from_draws, or use jc.evidence, jc.laplace or jc.copula_laplace, which need none."
        )
    if dense:
        num_chains, length, dimension = posterior.draws.shape
        require_dense_size(dimension, num_chains * length)
    return posterior.draws
